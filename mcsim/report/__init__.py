"""All words and pictures: the screen, the tables, the exports, the figures and the HTML pages."""

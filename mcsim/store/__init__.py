"""Everything that a campaign's folder holds, and the migration of earlier formats."""

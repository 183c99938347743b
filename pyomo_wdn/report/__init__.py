"""Results for people and for other programs: tables, JSON, and files that EPANET confirms."""

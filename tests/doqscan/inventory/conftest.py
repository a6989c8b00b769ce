from tests.postgres import bundled_postgres, database_url, debian_postgres, inventory, postgres

__all__ = ["bundled_postgres", "database_url", "debian_postgres", "inventory", "postgres"]

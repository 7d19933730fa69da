"""The declaration of every config key, from which checks, a JSON schema and a page follow."""

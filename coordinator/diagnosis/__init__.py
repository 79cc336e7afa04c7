"""Why a problem is not satisfied."""

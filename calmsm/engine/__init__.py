"""Arrays and case weights become weights, estimates and replicates. No pandas, no wording."""

UPDATE nest_hooks_outbox
SET available_at = available_at - 1000000000000000
WHERE available_at >= 1000000000000000;

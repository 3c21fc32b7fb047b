-- Run each statement by itself, outside a transaction. If one fails, run them all again.
SET lock_timeout = '2s';
ALTER TABLE nest_hooks_outbox
  ADD COLUMN IF NOT EXISTS order_key VARCHAR(64),
  ADD COLUMN IF NOT EXISTS skip_failed SMALLINT,
  ADD COLUMN IF NOT EXISTS last_error TEXT,
  ADD COLUMN IF NOT EXISTS written_by VARCHAR(36),
  ADD COLUMN IF NOT EXISTS is_delayed SMALLINT,
  ADD COLUMN IF NOT EXISTS attempts_at_failure INTEGER;
RESET lock_timeout;

-- A build that was interrupted leaves an index that is never used, so each is dropped first.
DROP INDEX CONCURRENTLY IF EXISTS nest_hooks_outbox_action_available_at_seq_idx;
CREATE INDEX CONCURRENTLY ON nest_hooks_outbox (action, available_at, seq);

DROP INDEX CONCURRENTLY IF EXISTS nest_hooks_outbox_written_by_is_delayed_available_at_seq_idx;
CREATE INDEX CONCURRENTLY ON nest_hooks_outbox (written_by, is_delayed, available_at, seq);

DROP INDEX CONCURRENTLY IF EXISTS nest_hooks_outbox_order_key_seq_idx;
CREATE INDEX CONCURRENTLY ON nest_hooks_outbox (order_key, seq) WHERE order_key IS NOT NULL;

DROP INDEX CONCURRENTLY IF EXISTS nest_hooks_outbox_order_key_idx;
CREATE INDEX CONCURRENTLY ON nest_hooks_outbox (order_key)
  WHERE order_key IS NOT NULL AND owner IS NOT NULL;

DROP INDEX CONCURRENTLY IF EXISTS nest_hooks_outbox_debounce_key_seq_idx;
CREATE INDEX CONCURRENTLY ON nest_hooks_outbox (debounce_key, seq) WHERE debounce_key IS NOT NULL;

SET lock_timeout = '2s';
ALTER TABLE nest_hooks_outbox DROP CONSTRAINT IF EXISTS nest_hooks_outbox_debounce_key_seq_key;
RESET lock_timeout;

/** Milliseconds between tries, once something has failed for a while. */
export const RETRY_PAUSE = 1000;

type Strategy = (times: number, ...rest: unknown[]) => unknown;

/** The ioredis options that say whether, and when, a client connects again. */
export interface RetryStrategies {
  retryStrategy?: Strategy | null;
  sentinelRetryStrategy?: Strategy | null;
  clusterRetryStrategy?: Strategy | null;
}

/**
 * Strategies that keep the given pauses, but never give up. This is how the producer and the worker
 * both recover: BullMQ's objects hold their clients for life, so no client may end by itself.
 */
export function retryingForever(given: RetryStrategies): RetryStrategies {
  return {
    retryStrategy: withFallbackPause(given.retryStrategy),
    sentinelRetryStrategy: withFallbackPause(given.sentinelRetryStrategy),
    clusterRetryStrategy: withFallbackPause(given.clusterRetryStrategy),
  };
}

function withFallbackPause(
  strategy: Strategy | null | undefined,
): (...args: Parameters<Strategy>) => number {
  return function (this: unknown, times, ...rest) {
    const pause = strategy?.call(this, times, ...rest);
    // BullMQ's own default waits up to 20 s, and hand-offs would fail that long after Redis is back.
    return typeof pause === 'number' ? pause : Math.min(times * 100, RETRY_PAUSE);
  };
}

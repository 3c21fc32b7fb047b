/** For a spec that gives the relay time to do what it must not. */
export function pause(ms: number) {
  return new Promise((resolve) => setTimeout(resolve, ms));
}

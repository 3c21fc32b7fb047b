import { Deadlines } from '../../lib/bullmq/connection/deadlines';

beforeEach(() => void jest.useFakeTimers());
afterEach(() => void jest.useRealTimers());

/** Sets 40 deadlines of 3 s, and clears one every 200 ms, from number `first`. Gives those that pass. */
function passedWhenClearedFrom(first: number) {
  const deadlines = new Deadlines();
  const passed: number[] = [];
  const all = Array.from({ length: 40 }, (_, index) => () => void passed.push(index));
  for (const onPassed of all) deadlines.set(onPassed, 3000);
  for (const onPassed of all.slice(first)) {
    jest.advanceTimersByTime(200);
    deadlines.clear(onPassed);
  }
  return passed;
}

it('no hand-off of a burst is given up while Redis answers them in order', () => {
  expect(passedWhenClearedFrom(0)).toEqual([]);
});

it('a hand-off that gets no answer is given up although later ones get theirs', () => {
  expect(passedWhenClearedFrom(1)).toContain(0);
});

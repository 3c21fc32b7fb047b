import { boot, job } from '../support/app';

class SavedHook {}

const VERSION_7 = /^[0-9a-f]{8}-[0-9a-f]{4}-7[0-9a-f]{3}-[89ab][0-9a-f]{3}-[0-9a-f]{12}$/;

async function idsAt(times: number[]) {
  const ids: string[] = [];
  const { hooks } = await boot([
    job('note', { on: [SavedHook] }, (_, c) => void ids.push(c.jobId)),
  ]);
  for (const time of times) {
    const clock = jest.spyOn(Date, 'now').mockReturnValue(time);
    await hooks.runHook(new SavedHook());
    await hooks.drain();
    clock.mockRestore();
  }
  return ids;
}

describe('a job id', () => {
  it('starts with its time, so that later ones sort after it', async () => {
    const ids = await idsAt([0x0193_0000_00ff, 0x0193_0000_0100, 0x0194_0000_0000]);
    expect(ids.map((id) => id.slice(0, 13))).toEqual([
      '01930000-00ff',
      '01930000-0100',
      '01940000-0000',
    ]);
  });

  it('is a UUID of its own, also on a clock that stands still or is set to any time', async () => {
    const ids = await idsAt([0, 0, 0, -5, 1.5, 8.64e15]);
    expect(new Set(ids).size).toBe(6);
    expect(ids.filter((id) => !VERSION_7.test(id))).toEqual([]);
  });
});

const UNCAPPED = { attempts: 5, delay: 60_000, factor: 3 };
export const CAPPED = { ...UNCAPPED, maxDelay: 600_000 };

/** The waits that every back end must give, while `Math.random` returns `random`. */
export const SCHEDULES = [
  {
    title: 'grow by factor, with no chance in them',
    retry: UNCAPPED,
    random: 0.25,
    waits: [60_000, 180_000, 540_000, 1_620_000],
  },
  {
    title: 'stop growing at maxDelay',
    retry: CAPPED,
    random: 0.25,
    waits: [60_000, 180_000, 540_000, 600_000],
  },
  {
    title: 'are cut by jitter after the cap, to whole milliseconds',
    retry: { ...CAPPED, jitter: 0.5 },
    random: 1 / 7,
    waits: [34_286, 102_857, 308_571, 342_857],
  },
];

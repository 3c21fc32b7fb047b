// How the time and the memory for a backlog grow with its size.
import { fromTypeOrm } from 'nest-hooks/outbox';
import { makeModel, quantile, startShop } from './outbox-shop.mjs';

const BACKLOG = Number(process.env.BACKLOG ?? 1_000_000);
const SMALL_ROUNDS = Number(process.env.ROUNDS ?? 3);
/** Both sizes collect equally often for each row. */
const JOBS_BETWEEN_COLLECTIONS = BACKLOG / 50;

function heapMb() {
  globalThis.gc();
  return process.memoryUsage().heapUsed / 2 ** 20;
}

/** How long a new app takes to run a backlog's jobs, and the most heap that it adds meanwhile. */
async function workOff(db, size, { imports = () => [], queue, isBehindOthers }) {
  const queues = queue && { [queue]: {} };
  const copy = await makeModel(fromTypeOrm(db), { queue, queues });
  if (isBehindOthers) {
    await copy(size, { available_at: Date.now() + 86_400_000, is_delayed: 1 });
    await copy(size, { available_at: 'NULL', failure: "'failed'" });
  }
  await copy(size);
  await db.query('CHECKPOINT');

  const heaps = [heapMb()];
  let ran = 0;
  let firstAt;
  let onLast;
  const lastAt = new Promise((resolve) => (onLast = resolve));
  const onJob = () => {
    firstAt ??= performance.now();
    if (++ran === size) onLast(performance.now());
    else if (ran % JOBS_BETWEEN_COLLECTIONS === 0) heaps.push(heapMb());
  };
  const { app } = await startShop(fromTypeOrm(db), onJob, { imports: imports(), queue, queues });
  const seconds = ((await lastAt) - firstAt) / 1000;
  await app.close();
  return { seconds, heap: Math.max(...heaps) - heaps[0] };
}

/** `share` is the part of `BACKLOG` that this case takes. */
export async function measureBacklog(db, { share = 1, ...setUp }) {
  const size = BACKLOG * share;
  const smalls = [];
  for (let round = 0; round < SMALL_ROUNDS; round++)
    smalls.push(await workOff(db, size / 10, setUp));
  const small = (key) =>
    quantile(
      smalls.map((round) => round[key]),
      0.5,
    );
  const large = await workOff(db, size, setUp);
  return {
    rows: size,
    'jobs a second': Math.round(size / large.seconds),
    'times as long as a tenth': Number((large.seconds / small('seconds')).toFixed(1)),
    'most added heap (a tenth, all)': `${small('heap').toFixed(1)}, ${large.heap.toFixed(1)} MB`,
  };
}

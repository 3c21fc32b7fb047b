// Makes up the plan of a seed.
import { Dice, times } from './dice';
import { ACTIONS, hasServerPool, nameOf, RELAY_TARGETS, SPAN, staysInTable, TARGETS } from './plan';
import type { FaultPlan, LoneSavePlan, OperationPlan, Plan, Service, SetUp } from './plan';
import { SavePlanner } from './save-planner';

const SAVES = 40;
const LONE_SAVES = 16;

/** Every third seed has no fault. Of five seeds, one has a table of version 1, and one an upgraded one. */
export function planOf(setUp: SetUp, seed: number, lease: number): Plan {
  const dice = new Dice(`${nameOf(setUp)} ${seed}`);
  const hasFaults = seed % 3 !== 0;
  const table = (['new', 'new', 'version 1', 'upgraded', 'new'] as const)[seed % 5];
  const shop = Object.keys(ACTIONS).filter(
    (name) => name !== 'Mail' && !(table === 'version 1' && ACTIONS[name].isOrdered),
  );
  const actions = { shop, billing: ['Mail'], partner: shop.filter(staysInTable) };
  const places: Service[] = ['shop', 'shop', 'shop', 'billing'];
  if (setUp.backEnd === 'on BullMQ') places.push('partner', 'partner');

  const saves = new SavePlanner(dice, { ...setUp, lease, actions });
  const somewhere = (span = SPAN) => ({ at: dice.below(span), place: dice.below(places.length) });
  const moment = () => dice.pick(['before', 'after']);
  const fault = (): FaultPlan => ({
    ...somewhere(),
    target: dice.pick(TARGETS),
    effect: dice.pick(['failure', 'failure', 'failure', 'failure', 'pause', 'death']),
    moment: moment(),
  });
  // One connection answers in order, so there a late answer is a pause.
  const unanswered = (): FaultPlan => ({
    ...somewhere(),
    target: dice.pick(RELAY_TARGETS),
    effect: dice.pick(['silence', 'delay']),
    moment: moment(),
  });
  // Random faults hardly ever fall on the moments at which a second effect or a standstill is nearest.
  const aimed = (): FaultPlan[] => {
    const at = (index: number) => ({
      at: 0,
      place: setUp.backEnd === 'on BullMQ' ? 4 + (index % 2) : index,
    });
    return [
      { ...at(0), target: "job's delete", effect: 'pause', moment: 'before' },
      { ...at(1), target: "job's commit", effect: 'death', moment: 'after' },
      // No other app can take the rows of this one.
      { at: 0, place: 3, target: 'claim', effect: 'silence', moment: 'before' },
      { ...at(2), target: "job's commit", effect: 'failure', moment: moment() },
    ];
  };
  const operation = (): OperationPlan => ({
    ...somewhere(1.5 * SPAN),
    kind: dice.pick(['retry', 'retry', 'retry', 'drain', 'shutdown']),
  });
  const loneSave = (): LoneSavePlan => {
    const save = saves.lone();
    if (!hasFaults || dice.chance(0.8)) return save;
    const target = dice.pick(['write', 'commit', 'commit', 'relay', 'relay'] as const);
    return { ...save, fault: { ...fault(), target } };
  };
  const hasKiller = hasFaults && setUp.backEnd === 'in process' && dice.chance(0.15);
  return {
    ...setUp,
    table,
    actions,
    places,
    lease,
    timeout: lease,
    deadline: Math.max(lease / 2, 1000),
    slow: lease / 12,
    pollInterval: dice.pick([40, 80, 150]),
    debounceWait: dice.pick([0, 0, 40]),
    isolation: dice.pick(['read committed', 'read committed', 'repeatable read', 'serializable']),
    givesOnlyRowsOfSelect: dice.chance(0.25),
    latency: dice.pick([0, 2, 6]),
    saves: [
      ...times(SAVES, () => saves.any()),
      saves.burst(),
      ...saves.heldUp(),
      ...(hasKiller ? [saves.killer()] : []),
    ],
    faults: [
      ...times(hasFaults ? 6 + dice.below(14) : 0, fault),
      ...(hasFaults && hasServerPool(setUp) && seed % 3 === 1 ? aimed() : []),
      ...times(hasFaults && hasServerPool(setUp) ? 1 + dice.below(3) : 0, unanswered),
    ],
    operations: times(6, operation),
    loneSaves: times(hasServerPool(setUp) ? LONE_SAVES : 0, loneSave),
  };
}

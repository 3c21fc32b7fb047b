// `hooks.transaction` on each ORM and driver. One app plays all the scenarios, since a boot costs the most.
import { kits } from './kits';
import { BASICS } from './scenarios/basics';
import { CLIENT } from './scenarios/client';
import { CONFLICTS } from './scenarios/conflicts';
import { HIDDEN_ENDS } from './scenarios/hidden-ends';
import { SAVEPOINTS } from './scenarios/savepoints';
import { openStage, failuresOf } from './scenarios/stage';

const SCENARIOS = [...BASICS, ...SAVEPOINTS, ...HIDDEN_ENDS, ...CONFLICTS, ...CLIENT];

beforeEach(() => {
  // Knex and Sequelize print a line when their rollback finds no transaction.
  for (const level of ['log', 'warn'] as const) jest.spyOn(console, level).mockImplementation();
});

describe.each(kits())('%s', (_name, kit) => {
  it.each([
    ['with the outbox', { hasOutbox: true, hasHost: false }],
    ['without the outbox', { hasOutbox: false, hasHost: false }],
    ['through a host', { hasOutbox: true, hasHost: true }],
  ])('keeps every rule %s', async (_setUp, setUp) => {
    expect(await failuresOf(await openStage(kit, setUp), SCENARIOS)).toEqual([]);
  });
});

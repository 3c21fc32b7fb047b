import { behavesAsABackEnd } from '../jobs/back-end';
import { schedulesAndCarries } from '../jobs/scheduling';
import { snoozesAndReleases } from '../jobs/snoozing';
import { sqlite } from './sqlite';

let db: ReturnType<typeof sqlite>;

const throughTheOutbox = {
  imports: () => [(db = sqlite()).outbox()],
  isIdle: async () => db.rows().every(({ failure }) => failure !== null),
  // Several times what a pass of the relay takes.
  relayed: async () => {
    for (let count = 0; count < 30; count++) await db.query('SELECT 1');
  },
};
behavesAsABackEnd(throughTheOutbox);
schedulesAndCarries(throughTheOutbox);
snoozesAndReleases(throughTheOutbox);

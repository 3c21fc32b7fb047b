import { DateTime } from 'luxon';

export const dateTimeType = {
  type: DateTime,
  // An ISO string has the offset, but not the zone and its summer time.
  encode: (time: DateTime) => ({ iso: time.toISO(), zone: time.zoneName }),
  decode: ({ iso, zone }: { iso: string; zone: string }) => DateTime.fromISO(iso, { zone }),
};

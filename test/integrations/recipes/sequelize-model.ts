import { Model, type IncludeOptions, type ModelStatic } from 'sequelize';

export const modelType = (model: ModelStatic<any>) => ({
  type: model,
  encode: storedValues,
  decode: (values: any) =>
    model.build(values, { raw: true, isNewRecord: false, include: includesOf(model, [values]) }),
});

/** The values as the database has them. `toJSON()` would apply the getters, and may hide fields. */
function storedValues(value: unknown): unknown {
  if (Array.isArray(value)) return value.map(storedValues);
  if (!(value instanceof Model)) return value;
  const entries = Object.entries(value.dataValues);
  return Object.fromEntries(entries.map(([key, field]) => [key, storedValues(field)]));
}

/** The associations that were loaded with these rows. */
function includesOf(model: ModelStatic<any>, rows: any[]): IncludeOptions[] {
  const loaded = Object.values(model.associations).filter(({ as }) =>
    rows.some((row) => as in row),
  );
  return loaded.map((association) => {
    const related = rows.flatMap((row) => row[association.as] ?? []);
    return { association, include: includesOf(association.target, related) };
  });
}

import { functionName, quoted } from '../../support/text.js';

/** An object of a well-known ORM, whose fields are the ORM's own state and not the user's data. */
export interface OrmObject {
  readonly orm: string;
  /** What the ORM's manual calls it, such as `model`. */
  readonly noun: string;
  /** The name of the class to list. It has none if it is only a part of a model. */
  readonly className?: string;
}

/** Tells them by their members, so that no ORM is loaded. Only the wording of messages relies on this. */
export function asOrmObject(object: object): OrmObject | undefined {
  const has = (...members: string[]): boolean => members.every((member) => member in object);
  const type: unknown = Object.getPrototypeOf(object)?.constructor;

  if (has('dataValues', '_previousDataValues', 'sequelize')) {
    return { orm: 'Sequelize', noun: 'model', className: functionName(type) };
  }
  if (has('$isMongooseDocumentPrototype')) {
    // The class of every model is named `model`.
    const { modelName } = Object(type) as { modelName?: unknown };
    if (typeof modelName !== 'string') return { orm: 'Mongoose', noun: 'subdocument' };
    return { orm: 'Mongoose', noun: 'document', className: modelName };
  }
  if (has('$isMongooseMap')) return { orm: 'Mongoose', noun: 'map' };
  if (has('isInitialized', 'loadItems')) return { orm: 'MikroORM', noun: 'collection' };
  if (has('isInitialized', 'load', 'unwrap')) return { orm: 'MikroORM', noun: 'reference' };
  // A reference has these members too, so it comes first.
  if (has('__helper', '__meta') && !isEmbeddable(object)) {
    return { orm: 'MikroORM', noun: 'entity', className: functionName(type) };
  }
  return undefined;
}

/** An instance of the user's own class, to which MikroORM has added members that begin with `__`. */
export function isEmbeddable(object: object): boolean {
  return '__helper' in object && Boolean(Reflect.get(object, '__meta')?.embeddable);
}

const SEE_RECIPES = 'docs/job-format.md has a recipe.';

/** For an object that `defer.types` does not list. `label` says where it is. */
export function unlistedOrmMessage(label: string, { orm, noun, className }: OrmObject): string {
  if (className === undefined) {
    return (
      `${label} is a ${orm} ${noun}, which works only as a part of the object that owns it. Put ` +
      'plain data in the hook. Or put the owner there, and list its class in `defer.types`, with ' +
      `\`encode\` and \`decode\`. ${SEE_RECIPES}`
    );
  }
  const name = quoted(className);
  return (
    `${label} is a ${orm} ${noun} of ${name}. A job gets only what its \`toJSON()\` gives, with ` +
    `no methods. Put its id or its plain data in the hook, or list ${name} in \`defer.types\`, ` +
    `with \`encode\` and \`decode\`. ${SEE_RECIPES}`
  );
}

/** For a model that is listed as a bare class. `problem` is what went wrong in its fields. */
export function listedOrmMessage(label: string, model: OrmObject, problem: string): string {
  const name = quoted(model.className!);
  return (
    `${label} is a ${model.orm} ${model.noun} of ${name}, which \`defer.types\` lists without ` +
    `\`encode\` and \`decode\`. So the internal state of ${model.orm} is copied too, and ${problem}. ` +
    `Give ${name} \`encode\` and \`decode\`. ${SEE_RECIPES}`
  );
}

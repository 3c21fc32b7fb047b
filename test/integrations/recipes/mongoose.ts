import { Types, type Document, type Model } from 'mongoose';

export const bsonTypes = [
  { type: Types.ObjectId, encode: String, decode: (hex: string) => new Types.ObjectId(hex) },
  { type: Types.Decimal128, encode: String, decode: (text: string) => new Types.Decimal128(text) },
];

export const documentType = (model: Model<any>) => ({
  type: model,
  name: model.modelName, // the class of every model is named `model`
  encode: (document: Document) => document.toObject(),
  decode: (fields: object) => model.hydrate(fields),
});

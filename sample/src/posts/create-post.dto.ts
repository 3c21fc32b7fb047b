import { ArrayMaxSize, IsArray, IsOptional, IsString, Length, Matches } from 'class-validator';

export class CreatePostDto {
  @IsString()
  @Length(1, 200)
  @Matches(/^\P{Cc}*$/u, { message: 'title must be one line of text' })
  title!: string;

  @IsString()
  @Length(1, 20_000)
  // The SQLite driver would cut the text short at one.
  @Matches(/^[^\0]*$/, { message: 'body must not contain a NUL character' })
  body!: string;

  /** The text of a file to keep with the post. */
  @IsOptional()
  @IsString()
  @Length(1, 50_000)
  attachment?: string;

  @IsOptional()
  @IsArray()
  @ArrayMaxSize(10)
  @Matches(/^[\w-]{1,30}$/, { each: true })
  tags?: string[];
}

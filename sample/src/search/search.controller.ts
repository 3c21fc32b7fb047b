import { Controller, Get, Param } from '@nestjs/common';
import { SearchService } from './search.service.js';

@Controller('search')
export class SearchController {
  constructor(private readonly search: SearchService) {}

  @Get()
  suggestions(): Promise<string[]> {
    return this.search.commonWords();
  }

  @Get(':word')
  find(@Param('word') word: string): Promise<string[]> {
    return this.search.slugsWith(word);
  }
}

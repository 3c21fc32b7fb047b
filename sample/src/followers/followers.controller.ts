import { Body, Controller, Get, Post } from '@nestjs/common';
import { FollowDto } from './follow.dto.js';
import { FollowersService, type Notification } from './followers.service.js';

@Controller()
export class FollowersController {
  constructor(private readonly followers: FollowersService) {}

  @Post('followers')
  async follow(@Body() { email }: FollowDto): Promise<FollowDto> {
    await this.followers.follow(email);
    return { email };
  }

  @Get('notifications')
  notifications(): Promise<Notification[]> {
    return this.followers.notifications();
  }
}

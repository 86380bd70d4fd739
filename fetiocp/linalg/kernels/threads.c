/* Shares independent items among threads. What an item gives must not depend on who takes it. */
#include <stdatomic.h>

#include "internal.h"

typedef struct {
    Task *task;
    void *context;
    int count, grain;
    atomic_int next, failed;
} Team;

typedef struct {
    Team *team;
    int thread;
    pthread_t handle;
} Member;

static void *take_items(void *argument) {
    const Member *member = argument;
    Team *team = member->team;
    for (int first; (first = atomic_fetch_add(&team->next, team->grain)) < team->count;)
        for (int item = first; item < first + team->grain && item < team->count; item++)
            if (team->failed || team->task(team->context, item, member->thread)) team->failed = 1;
    return NULL;
}

/* Threads that the system refuses are done without. */
static int in_parallel(int threads, int count, Task *task, void *context) {
    Team team = {task, context, count, 1 + count / (32 * threads), 0, 0};
    Member members[threads];
    int started = 1;
    for (int t = 0; t < threads; t++) members[t] = (Member){.team = &team, .thread = t};
    while (started < threads && started < count &&
           !pthread_create(&members[started].handle, NULL, take_items, members + started))
        started++;
    take_items(members);
    for (int t = 1; t < started; t++) pthread_join(members[t].handle, NULL);
    return -team.failed;
}

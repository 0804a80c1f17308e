/* A limit on processes (ulimit -u, pids.max) is often full for a moment only,
 * because other launches soon give their tasks back. */
#define _GNU_SOURCE
#include "spawn.h"

static double seconds(void)
{
	struct timespec now;

	clock_gettime(CLOCK_MONOTONIC, &now);
	return now.tv_sec + now.tv_nsec / 1e9;
}

/* wait_for_room pauses before another try. It returns false two seconds after
 * its first call with *deadline, which must start as 0. */
bool wait_for_room(double *deadline)
{
	if (*deadline == 0)
		*deadline = seconds() + 2;
	usleep(20000);
	return seconds() < *deadline;
}

pid_t when_there_is_room(pid_t (*make)(void))
{
	double deadline = 0;
	pid_t pid;

	while ((pid = make()) < 0 && errno == EAGAIN)
		if (!wait_for_room(&deadline))
			return make();
	return pid;
}

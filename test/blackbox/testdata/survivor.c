/* A process that is hard to find in /proc. It prints "ready", and ends once the file STOP exists.
 * Usage: survivor thread|chroot|outside|forks STOP */
#define _GNU_SOURCE
#include <fcntl.h>
#include <pthread.h>
#include <sched.h>
#include <stdio.h>
#include <string.h>
#include <unistd.h>

static int root;
static const char *stop;

static int goes_on(void) { return faccessat(root, stop, F_OK, 0) != 0; }

static void *linger(void *first)
{
	if (first)
		pthread_join(*(pthread_t *)first, NULL);
	dprintf(1, "ready\n");
	while (goes_on())
		usleep(10000);
	_exit(0);
}

int main(int argc, char **argv)
{
	static pthread_t first, second;

	root = open("/", O_PATH);
	stop = argv[2] + 1;
	if (!strcmp(argv[1], "thread")) { /* its first thread exits */
		first = pthread_self();
		pthread_create(&second, NULL, linger, &first);
		pthread_exit(NULL);
	}
	const char *jail = !strcmp(argv[1], "chroot") ? "jail" : !strcmp(argv[1], "outside") ? "/usr/share" : NULL;
	if (jail) { /* its mountinfo is empty */
		if (unshare(CLONE_NEWUSER) < 0 || chroot(jail) < 0)
			return dprintf(1, "cannot change its root: %m\n");
		linger(NULL);
	}
	dprintf(1, "ready\n");
	while (goes_on() && fork() == 0) /* always a new pid */
		usleep(200);
	return 0;
}

/* The job's own mounts. */
#define _GNU_SOURCE
#include <linux/sched.h>
#include <sys/mount.h>
#include <sys/syscall.h>

#include "spawn.h"

/* As a slave, the new namespace gets the node's later mounts and gives it none.
 * A bind mount keeps its source's nosuid, nodev and noexec. */
void mount_privately(char **mounts)
{
	MUST(syscall(SYS_unshare, CLONE_NEWNS) == 0, "private folder %s: unshare", mounts[1]);
	MUST(mount(NULL, "/", NULL, MS_REC | MS_SLAVE, NULL) == 0, "private folder %s: keeping mounts from the node", mounts[1]);
	for (; *mounts; mounts += 2)
		MUST(mount(mounts[0], mounts[1], NULL, MS_BIND, NULL) == 0, "private folder %s: mount", mounts[1]);
}

#include <stddef.h>
#include <sys/resource.h>
#include <sys/types.h>
#include <time.h>

/* The fields of Go's Spec; descriptors are -1 for none. */
struct spawn {
	const char *path;
	char **argv, **envp;
	int new_session, foreground, cgroup_procs, out, keep;
	int set_ids;
	uid_t uid;
	gid_t gid, *groups;
	size_t group_count;
	struct rlimit limits[RLIM_NLIMITS];
	mode_t umask;
	int supervised;
	time_t not_after; /* 0 for no limit */

	/* Set by a child that fails. */
	const char *volatile failed_step; /* NULL for execve */
	volatile int error;
};

pid_t spawn(struct spawn *s);

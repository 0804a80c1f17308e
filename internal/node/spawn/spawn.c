/* Go's own ForkExec cannot give a child limits other than the parent's, and the
 * monitor must not run under the caller's or the guest's.
 *
 * The child borrows our memory until it execs. So it makes only raw system
 * calls, keeps every signal blocked until no handler of ours is left, and
 * reports a failure by writing to the struct. What needs root comes before the
 * change of ids; the parent-death signal, which that change clears, after it.
 */
#define _GNU_SOURCE
#include <errno.h>
#include <fcntl.h>
#include <signal.h>
#include <sys/ioctl.h>
#include <sys/prctl.h>
#include <sys/stat.h>
#include <sys/syscall.h>
#include <unistd.h>

#include "spawn.h"

#ifdef SYS_setresuid32
#error "the id calls here are those of a 64-bit system"
#endif

#define SIGSET_BYTES ((NSIG - 1) / 8)
#define STEP(name, failed) do { if (failed) { s->failed_step = name; return; } } while (0)

/* become returns only if it fails. */
static void become(struct spawn *s, pid_t parent)
{
	static const unsigned long zero[8]; /* the default action, and the empty mask */

	STEP("setpgid", (s->new_session ? setsid() : setpgid(0, 0)) < 0);
	if (s->foreground) /* a terminal that has hung up is no reason to refuse */
		ioctl(0, TIOCSPGRP, &(pid_t){getpid()});
	STEP("joining the cgroup", s->cgroup_procs >= 0 && write(s->cgroup_procs, "0", 1) != 1);
	STEP("dup2", s->out >= 0 && dup2(s->out, 1) < 0);
	STEP("fcntl", s->keep >= 0 && fcntl(s->keep, F_SETFD, 0) < 0);
	umask(s->umask);
	for (int resource = 0; resource < RLIM_NLIMITS; resource++) {
		struct rlimit now, *wanted = &s->limits[resource];

		STEP("getrlimit", getrlimit(resource, &now) < 0);
		if (now.rlim_cur != wanted->rlim_cur || now.rlim_max != wanted->rlim_max)
			STEP("setrlimit", setrlimit(resource, wanted) < 0);
	}

	if (s->set_ids) {
		STEP("setgroups", syscall(SYS_setgroups, s->group_count, s->groups) < 0);
		STEP("setresgid", syscall(SYS_setresgid, s->gid, s->gid, s->gid) < 0);
		STEP("setresuid", syscall(SYS_setresuid, s->uid, s->uid, s->uid) < 0);
		STEP("prctl", prctl(PR_SET_DUMPABLE, 0) < 0); /* the memory is still the monitor's */
		errno = EPERM;
		STEP("giving up root for good", s->uid != 0 && syscall(SYS_setresuid, -1, 0, -1) == 0);
	}
	if (s->supervised) {
		STEP("chdir", chdir("/") < 0);
		STEP("prctl", prctl(PR_SET_PDEATHSIG, SIGKILL) < 0);
		errno = ESRCH;
		STEP("finding the monitor", getppid() != parent);
	}

	for (int sig = 1; sig < NSIG; sig++)
		syscall(SYS_rt_sigaction, sig, zero, NULL, SIGSET_BYTES);
	syscall(SYS_rt_sigprocmask, SIG_SETMASK, zero, NULL, SIGSET_BYTES);
	errno = ETIME; /* last, because until the ids changed the owner could stop us */
	STEP("checking the time", s->not_after && time(NULL) > s->not_after);
	execve(s->path, s->argv, s->envp);
}

pid_t spawn(struct spawn *s)
{
	const unsigned long all[2] = {~0UL, ~0UL};
	unsigned long before[2];
	pid_t parent = getpid();

	syscall(SYS_rt_sigprocmask, SIG_SETMASK, all, before, SIGSET_BYTES);
	pid_t child = vfork();
	if (child == 0) {
		become(s, parent);
		s->error = errno;
		_exit(127);
	}
	if (child < 0) {
		s->failed_step = "fork";
		s->error = errno;
	}
	syscall(SYS_rt_sigprocmask, SIG_SETMASK, before, NULL, SIGSET_BYTES);
	return child;
}

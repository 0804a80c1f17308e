/* The steps from the monitor's last messages to the exec of the shell.
 *
 * With PAM they run in a copy of the keeper, in which a module may have made
 * threads. So for a job they use no malloc, and change ids by raw system calls.
 * What needs root comes before that change. The parent-death signal, which the
 * change clears, comes after it.
 */
#define _GNU_SOURCE
#include <fcntl.h>
#include <signal.h>
#include <stdlib.h>
#include <sys/ioctl.h>
#include <sys/prctl.h>
#include <sys/resource.h>
#include <sys/socket.h>
#include <sys/stat.h>
#include <sys/syscall.h>

#include "spawn.h"

#ifdef SYS_setresuid32
#error "the id calls here are those of a 64-bit system"
#endif

#define SIGSET_BYTES ((NSIG - 1) / 8)

/* A root command keeps the eased limits, and gets nothing that would open up its files. */
static void shed_callers_state(void)
{
	struct rlimit core;
	int *descriptors = callers_descriptors();

	MUST(descriptors, "listing /proc/self/fd");
	for (int *fd = descriptors; *fd; fd++)
		close(*fd);
	free(descriptors);
	umask(022);
	prctl(PR_SET_TIMERSLACK, 50000UL); /* the kernel's default; a real-time task has none */
	MUST(getrlimit(RLIMIT_CORE, &core) == 0, "getrlimit");
	core.rlim_cur = 0;
	MUST(setrlimit(RLIMIT_CORE, &core) == 0, "setrlimit");
}

/* In a pipeline, another member may need the terminal. The front does the rest; see front/terminal.go. */
static bool caller_has_terminal(void)
{
	return starter.callers_group > 0 && tcgetpgrp(0) == starter.callers_group && tcgetpgrp(1) == starter.callers_group;
}

void become_shell(const struct order *order, char **argv, char **envp)
{
	static const unsigned long zero[8]; /* the default action, and the empty mask */
	static char *search[] = {"PATH=/usr/sbin:/usr/bin:/sbin:/bin", NULL};
	char byte;

	while (*(char *)receive(1) == ISOLATE)
		isolate();
	struct release *release = receive(sizeof *release);
	MUST(setpgid(0, 0) == 0, "setpgid");
	if (caller_has_terminal()) /* a terminal that has hung up is no reason to refuse */
		ioctl(0, TIOCSPGRP, &(pid_t){getpid()});
	if (order->root_command) {
		shed_callers_state();
	} else {
		MUST(fcntl(starter.request, F_SETFD, 0) == 0, "passing J");
		MUST(restore_limits() == 0, "setrlimit");
	}

	if (order->set_ids) {
		MUST(syscall(SYS_setresgid, order->gid, order->gid, order->gid) == 0, "setresgid");
		MUST(syscall(SYS_setresuid, order->uid, order->uid, order->uid) == 0, "setresuid");
		MUST(prctl(PR_SET_DUMPABLE, 0) == 0, "prctl"); /* the memory is still root's */
		MUST(order->uid == 0 || syscall(SYS_setresuid, -1, 0, -1) < 0, "giving up root for good");
		link_user_keyring();
	}
	MUST(chdir("/") == 0, "chdir");
	MUST(prctl(PR_SET_PDEATHSIG, SIGKILL) == 0, "prctl");
	if (recv(starter.shell, &byte, 1, MSG_DONTWAIT) == 0)
		_exit(1); /* the monitor ended before that */

	for (int sig = 1; sig < NSIG; sig++) /* only KILL and STOP refuse, and they have no handler */
		syscall(SYS_rt_sigaction, sig, zero, NULL, SIGSET_BYTES);
	syscall(SYS_rt_sigprocmask, SIG_SETMASK, zero, NULL, SIGSET_BYTES);
	if (release->not_after && time(NULL) > release->not_after) { /* the owner can stop the monitor */
		report(starter.shell, LATE, 0, "too late");
		_exit(1);
	}
	environ = search; /* where execvpe looks */
	(order->root_command ? execve : execvpe)(argv[0], argv, envp);
	int error = errno;
	report(starter.shell, NOT_EXECUTED, error, "%s", argv[0]);
	_exit(error == ENOENT || error == ENOTDIR ? 127 : 126);
}

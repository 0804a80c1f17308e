/* The split into front and monitor, made before the Go runtime starts: Go
 * cannot fork, and a second exec would cost a fifth of a launch.
 *
 * The linker routes main through this file. By the time Go's main is called, these hold:
 *
 *   - The front has the caller's ids and no way back. The monitor has the
 *     effective uid that exec gave it. Nothing but the ids decides who is who.
 *   - Descriptors 0 to 2 are open, and there is room for ours.
 *   - The runtime and libc see none of the caller's arguments or environment.
 *   - The monitor has left the caller's process group, and for exec and run it
 *     has forked the starter; see internal/node/spawn/starter.c.
 *
 * Signals stay blocked from the first step to the last, so that one sent in
 * between is neither fatal nor seen by both halves. One that comes before the
 * dynamic loader has finished has its default effect, and leaves no record.
 */
#define _GNU_SOURCE
#include <fcntl.h>
#include <pwd.h>
#include <stdlib.h>
#include <sys/fsuid.h>
#include <sys/resource.h>
#include <sys/socket.h>
#include <sys/stat.h>
#include <sys/syscall.h>

#include "boot.h"

struct boot boot = {.name = "imp"};

static void secure_descriptors(void)
{
	struct rlimit limit;
	int unused = 0;

	for (int fd = 0; fd <= 2; fd++)
		if (fcntl(fd, F_GETFD) < 0 && open("/dev/null", O_RDWR) != fd)
			refuse("/dev/null", errno);
	if (getrlimit(RLIMIT_NOFILE, &limit) < 0)
		refuse("getrlimit", errno);
	limit.rlim_cur = limit.rlim_max;
	setrlimit(RLIMIT_NOFILE, &limit); /* refused only above fs.nr_open, and then the eased limit stays */
	for (rlim_t fd = 3; fd < limit.rlim_max && unused < 24; fd++)
		unused += fcntl(fd, F_GETFD) < 0;
	if (unused < 24)
		refuse("the caller's limit on open files (ulimit -n) leaves fewer than the 24 needed", 0);
}

/* Under sudo, take on the ids that a setuid start would have. The monitor then
 * refuses unless the config says allow-sudo. */
static void simulate_setuid(void)
{
	const char *name = getuid() == 0 ? getenv("SUDO_USER") : NULL;

	if (!name)
		return;
	struct passwd *user = getpwnam(name);
	if (!user)
		refuse("SUDO_USER names no user", 0);
	if (setresgid(user->pw_gid, -1, -1) < 0 || setresuid(user->pw_uid, -1, -1) < 0)
		refuse("cannot become SUDO_USER", errno);
	boot.sudo = true;
}

static void drop_rights_for_good(void)
{
	uid_t uid = getuid();
	gid_t gid = getgid();

	if ((boot.sudo && syscall(SYS_setgroups, 0, NULL) < 0) || setresgid(gid, gid, gid) < 0 || setresuid(uid, uid, uid) < 0)
		refuse("cannot drop privilege", errno);
	if (uid != 0 && seteuid(0) == 0)
		refuse("privilege could be regained after it was dropped", 0);
}

static void split(void)
{
	int pair[2];
	pid_t front = getpid();

	if (socketpair(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC | SOCK_NONBLOCK, 0, pair) < 0)
		refuse("socketpair", errno);
	pid_t child = when_there_is_room(fork);
	if (child < 0)
		refuse("fork", errno);
	boot.monitor = child == 0;
	boot.peer = boot.monitor ? front : child;
	boot.socket = pair[boot.monitor];
	close(pair[!boot.monitor]);
	if (!boot.monitor || geteuid() != 0)
		drop_rights_for_good();
}

static void prepare_monitor(bool launches)
{
	starter.callers_group = getpgrp();
	if (setpgid(0, 0) < 0)
		refuse("setpgid", errno);
	discard_signals(); /* what the group was sent since the fork, the front will relay */
	ease_limits(1);
	if (launches) {
		begin_roots_tasks();
		const char *failed = fork_starter(boot.socket, boot.owner);
		if (failed)
			refuse(failed, errno);
		end_roots_tasks();
	}
	umask(022);
	setfsgid(0); /* what we create is not the owner's group's; without privilege, it is and may be */
}

int __wrap_main(int argc, char **argv, char **envp)
{
	block_signals();
	if (argc < 1 || !*argv[0])
		refuse("started with an empty argument list", 0);
	if (strcmp(basename(argv[0]), "flux-imp") == 0)
		boot.name = "flux-imp";
	boot.argv = argv;
	boot.envp = envp;
	const char *complaint = save_limits();
	if (complaint)
		refuse(complaint, 0);
	ease_limits(0);
	secure_descriptors();
	simulate_setuid();
	boot.owner = getuid();
#ifndef IMPTEST /* pam_wrapper is steered through the environment */
	static char *libc_environment[] = {"PATH=/usr/sbin:/usr/bin:/sbin:/bin", NULL};
	environ = libc_environment;
#endif
	split();
	if (boot.monitor)
		prepare_monitor(argc > 2 && (strcmp(argv[1], "exec") == 0 || strcmp(argv[1], "run") == 0));
	size_threads();
	tune_process();
	catch_signals();
	return start_runtime();
}

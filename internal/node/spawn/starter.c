/* The starter is the process that becomes the shell. The monitor forks it before
 * Go's runtime starts, so it is a small C program with one thread, and shares no
 * memory with the monitor. Nothing that it does can block the monitor.
 *
 * It hears from the monitor alone: first an order, then a release. If the socket
 * closes instead, it exits. While it waits all its uids are root's, so the owner
 * can neither signal it nor is charged for it.
 *
 * With PAM it stays as the keeper of the session, and a copy of it becomes the
 * shell; see session.c. A module may have made threads by then, so become() uses
 * no malloc and changes ids by raw system calls. What needs root comes before
 * that change; the parent-death signal, which the change clears, after it.
 */
#define _GNU_SOURCE
#include <dirent.h>
#include <errno.h>
#include <fcntl.h>
#include <signal.h>
#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/ioctl.h>
#include <sys/mman.h>
#include <sys/mount.h>
#include <sys/prctl.h>
#include <sys/resource.h>
#include <sys/socket.h>
#include <sys/stat.h>
#include <sys/syscall.h>
#include <linux/sched.h>
#include <unistd.h>

#include "spawn.h"

#ifdef SYS_setresuid32
#error "the id calls here are those of a 64-bit system"
#endif

#define SIGSET_BYTES ((NSIG - 1) / 8)

struct starter starter;

void report(int socket, enum report_kind kind, int number, const char *format, ...)
{
	struct report r = {.kind = kind, .number = number};
	va_list args;

	va_start(args, format);
	vsnprintf(r.text, sizeof r.text, format, args);
	va_end(args);
	send(socket, &r, sizeof r, MSG_NOSIGNAL);
}

#define MUST(succeed, ...) do { if (!(succeed)) { report(starter.shell, FAILED, errno, __VA_ARGS__); _exit(1); } } while (0)

/* Descriptors */

/* callers_descriptors lists those above stderr that an exec would pass on, and then 0. */
int *callers_descriptors(void)
{
	DIR *dir = opendir("/proc/self/fd");
	int *list = dir ? calloc(1, sizeof *list) : NULL;
	size_t count = 0;

	for (struct dirent *entry; list && (entry = readdir(dir));) {
		int fd = atoi(entry->d_name);

		if (fd > 2 && fcntl(fd, F_GETFD) == 0 && (list = reallocarray(list, count + 2, sizeof *list))) {
			list[count++] = fd;
			list[count] = 0;
		}
	}
	if (dir)
		closedir(dir);
	return list;
}

/* let_go closes those and stdio, so that whoever reads the job's output sees its end. */
void let_go(int *descriptors)
{
	int stub = open("/dev/null", O_RDWR | O_CLOEXEC);

	if (stub < 0) /* a device filter may deny it */
		stub = open("/", O_PATH | O_CLOEXEC);
	for (int fd = 0; fd <= 2; fd++)
		dup2(stub, fd);
	while (descriptors && *descriptors)
		close(*descriptors++);
}

/* Hearing from the monitor */

static void *allocate(size_t size)
{
	static _Alignas(8) char small[64 << 10];
	static size_t used;
	void *block = small + used;

	size = (size + 7) & ~7UL;
	if (size <= sizeof small - used)
		used += size;
	else
		block = mmap(NULL, size, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
	MUST(block != MAP_FAILED, "mmap");
	return block;
}

static void *receive(size_t size)
{
	char *block = allocate(size);

	for (ssize_t got = 0, n; (size_t)got < size; got += n)
		if ((n = read(starter.shell, block + got, size - got)) <= 0)
			_exit(1);
	return block;
}

static char **receive_list(void)
{
	uint64_t size = *(uint64_t *)receive(sizeof size), count = 0;
	char *text = receive(size), *end = text + size;

	for (char *item = text; item < end; item += strlen(item) + 1)
		count++;
	char **list = allocate((count + 1) * sizeof *list); /* zeroed */
	for (char **slot = list; text < end; text += strlen(text) + 1)
		*slot++ = text;
	return list;
}

/* Becoming the shell */

/* As a slave, the new namespace gets the node's later mounts and gives it none.
 * A bind mount keeps its source's nosuid, nodev and noexec. */
static void mount_privately(char **mounts)
{
	MUST(syscall(SYS_unshare, CLONE_NEWNS) == 0, "private folder %s: unshare", mounts[1]);
	MUST(mount(NULL, "/", NULL, MS_REC | MS_SLAVE, NULL) == 0, "private folder %s: keeping mounts from the node", mounts[1]);
	for (; *mounts; mounts += 2)
		MUST(mount(mounts[0], mounts[1], NULL, MS_BIND, NULL) == 0, "private folder %s: mount", mounts[1]);
}

/* A root command keeps the eased limits, and gets nothing that would open up its files. */
static void shed_callers_state(void)
{
	struct rlimit core;
	int *descriptors = callers_descriptors();

	MUST(descriptors, "listing /proc/self/fd");
	while (*descriptors)
		close(*descriptors++);
	umask(022);
	prctl(PR_SET_TIMERSLACK, 50000UL);
	getrlimit(RLIMIT_CORE, &core);
	core.rlim_cur = 0;
	MUST(setrlimit(RLIMIT_CORE, &core) == 0, "setrlimit");
}

static void become(const struct order *order, char **argv, char **envp)
{
	static const unsigned long zero[8]; /* the default action, and the empty mask */
	static char *search[] = {"PATH=/usr/sbin:/usr/bin:/sbin:/bin", NULL};
	struct release *release = receive(sizeof *release);
	char **mounts = receive_list(), byte;

	MUST(setpgid(0, 0) == 0, "setpgid");
	if (release->foreground) /* a terminal that has hung up is no reason to refuse */
		ioctl(0, TIOCSPGRP, &(pid_t){getpid()});
	if (*mounts)
		mount_privately(mounts);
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
	}
	MUST(chdir("/") == 0, "chdir");
	MUST(prctl(PR_SET_PDEATHSIG, SIGKILL) == 0, "prctl");
	if (recv(starter.shell, &byte, 1, MSG_DONTWAIT) == 0)
		_exit(1); /* the monitor ended before that */

	for (int sig = 1; sig < NSIG; sig++)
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

static void start(uid_t owner)
{
	MUST(geteuid() != 0 || setresuid(0, 0, 0) == 0, "setresuid");
	struct order *order = receive(sizeof *order);
	gid_t *groups = receive(order->group_count * sizeof *groups);
	char **pam_user = receive_list();
	char **argv = receive_list();
	char **envp = receive_list();

	MUST(!order->set_ids || syscall(SYS_setgroups, order->group_count, groups) == 0, "setgroups");
	if (*pam_user)
		envp = keep_session(*pam_user, owner, order, groups, envp);
	become(order, argv, envp);
}

/* Other launches give their tasks back in a moment, so a fork gets two seconds. */
pid_t when_there_is_room(pid_t (*make)(void))
{
	pid_t pid;

	for (int tries = 0; (pid = make()) < 0 && errno == EAGAIN && tries < 100; tries++)
		usleep(20000);
	return pid;
}

/* fork_starter returns NULL, or the call that failed. Every signal must be
 * blocked. front is the monitor's socket to the front. */
const char *fork_starter(int front, uid_t owner)
{
	int shell[2], session[2];

	if ((starter.request = memfd_create("J", MFD_CLOEXEC | MFD_ALLOW_SEALING)) < 0)
		starter.request = -errno;
	if (socketpair(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC, 0, shell) < 0 || socketpair(AF_UNIX, SOCK_SEQPACKET | SOCK_CLOEXEC, 0, session) < 0)
		return "socketpair";
	if ((starter.pid = when_there_is_room(fork)) < 0)
		return "fork";
	int child = starter.pid == 0;
	starter.shell = shell[child];
	starter.session = session[child];
	close(shell[!child]);
	close(session[!child]);
	if (child) {
		close(front);
		start(owner);
	}
	return NULL;
}

/* A PAM module that does what its arguments say, each a thing that sites' modules do. */
#define _GNU_SOURCE
#include <fcntl.h>
#include <grp.h>
#include <pthread.h>
#include <sched.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mount.h>
#include <sys/wait.h>
#include <unistd.h>

enum { SUCCESS = 0, SESSION_ERR = 14 };

static pid_t helper;

static void *use_stack(void *unused)
{
	volatile char frame[4 << 20];

	for (size_t i = sizeof frame; i > 0; i -= 1024)
		frame[i - 1] = 1;
	return unused;
}

static void note_pid(const char *path, pid_t pid)
{
	dprintf(open(path, O_WRONLY | O_CREAT | O_CLOEXEC, 0644), "%d", pid);
}

static int is_ordinary(void)
{
	struct sigaction action;
	sigset_t mask;
	pthread_t thread;

	sigprocmask(SIG_BLOCK, NULL, &mask);
	for (int sig = 1; sig < 32; sig++)
		if (sigismember(&mask, sig) || (sigaction(sig, NULL, &action) == 0 && action.sa_handler != SIG_DFL))
			return 0;
	use_stack(NULL);
	return unshare(CLONE_THREAD) == 0 && /* fails if there is another */
	       getuid() != 0 && geteuid() == 0 &&
	       pthread_create(&thread, NULL, use_stack, NULL) == 0 && pthread_join(thread, NULL) == 0;
}

static int does(const char *what, const char *arg)
{
	gid_t groups[100];
	int count;

	if (!strcmp(what, "ordinary"))
		return is_ordinary();
	if (!strcmp(what, "setns"))
		return setns(open(arg, O_RDONLY | O_CLOEXEC), CLONE_NEWNS) == 0;
	if (!strcmp(what, "cover")) /* as pam_namespace does */
		return unshare(CLONE_NEWNS) == 0 && mount(NULL, "/", NULL, MS_REC | MS_SLAVE, NULL) == 0 && mount("instance", arg, "tmpfs", 0, NULL) == 0;
	if (!strcmp(what, "pids"))
		return unshare(CLONE_NEWPID) == 0;
	if (!strcmp(what, "setenv"))
		return putenv(strdup(arg)) == 0;
	if (!strcmp(what, "allocate"))
		return malloc(atol(arg)) != NULL;
	if (!strcmp(what, "addgroup") && (count = getgroups(99, groups)) >= 0) {
		groups[count] = atoi(arg);
		return setgroups(count + 1, groups) == 0;
	}
	if (!strcmp(what, "setgroup"))
		return setgroups(1, &(gid_t){atoi(arg)}) == 0;
	if (!strcmp(what, "log")) /* and never closes it */
		return fputs("logged\n", fopen(arg, "ae")) >= 0;
	if (!strcmp(what, "exit"))
		exit(3);
	if (!strcmp(what, "hang"))
		for (note_pid(arg, getpid());;)
			pause();
	if (!strcmp(what, "helper") || !strcmp(what, "daemon")) {
		if ((helper = fork()) != 0)
			return helper > 0;
		if (*what == 'd') { /* it detaches only when the job is running */
			usleep(300000);
			if (fork() != 0)
				_exit(0);
		}
		for (int fd = 0; fd <= 2; fd++)
			close(fd);
		for (note_pid(arg, getpid());;)
			pause();
	}
	return 0;
}

static int step(const char *name, int argc, const char **argv)
{
	return strcmp(argv[0], name) || does(argv[1], argc > 2 ? argv[2] : "") ? SUCCESS : SESSION_ERR;
}

int pam_sm_setcred(void *handle, int flags, int argc, const char **argv) { return step("setcred", argc, argv); }
int pam_sm_open_session(void *handle, int flags, int argc, const char **argv) { return step("open", argc, argv); }

int pam_sm_close_session(void *handle, int flags, int argc, const char **argv)
{
	if (helper && (kill(helper, SIGTERM) < 0 || waitpid(helper, NULL, 0) != helper))
		return SESSION_ERR;
	return step("close", argc, argv);
}

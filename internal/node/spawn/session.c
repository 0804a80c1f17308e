/* The keeper holds a session of the PAM service "flux".
 *
 * Modules find what they find in any small setuid program: one thread, default
 * signal handling, and the owner as the real uid. Whatever they do to this
 * process, the shell inherits, because it is forked from it.
 *
 * The shell is made the monitor's child, not the keeper's. So all below the
 * keeper is the modules', and all else below the monitor is the job's. The
 * session is closed when the monitor hangs up, which it also does by dying.
 *
 * A module's daemon that detaches after the session has opened becomes the
 * keeper's child, and once it has ended stays a zombie until the close.
 *
 * libpam is loaded only by a launch that uses it: linking it would cost every
 * other launch its time, and that of the libraries behind it.
 */
#define _GNU_SOURCE
#include <dlfcn.h>
#include <errno.h>
#include <fcntl.h>
#include <pthread.h>
#include <sched.h>
#include <security/pam_appl.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/prctl.h>
#include <sys/stat.h>
#include <sys/syscall.h>
#include <unistd.h>

#include "spawn.h"

#define FUNCTIONS(X) X(start) X(set_item) X(setcred) X(open_session) X(close_session) X(end) X(strerror)
#define DECLARE(name) static __typeof__(pam_##name) *call_##name;
#define RESOLVE(name) && (call_##name = dlsym(RTLD_DEFAULT, "pam_" #name))
FUNCTIONS(DECLARE)

static pam_handle_t *handle;
static int status;

static int passes(const char *step, int result)
{
	bool broken = result == PAM_MODULE_UNKNOWN || !handle;

	if (result != PAM_SUCCESS)
		report(starter.session, broken ? PAM_BROKEN : FAILED, 0, "%s: %s", step, call_strerror(handle, status = result));
	return result == PAM_SUCCESS;
}

/* Nobody is there to answer: a module may tell things, but not ask. */
static int converse(int count, const struct pam_message **messages, struct pam_response **responses, void *unused)
{
	for (int i = 0; i < count; i++) {
		if (messages[i]->msg_style != PAM_TEXT_INFO && messages[i]->msg_style != PAM_ERROR_MSG)
			return PAM_CONV_ERR;
		report(starter.session, SAID, 0, "%s", messages[i]->msg);
	}
	*responses = calloc(count, sizeof **responses);
	return *responses ? PAM_SUCCESS : PAM_BUF_ERR;
}

static _Noreturn void end_session(void)
{
	if (handle)
		call_end(handle, status);
	exit(0); /* a module may have left output in a buffer */
}

/* open_session returns only if it has. */
static void open_session(const char *user)
{
	static const struct pam_conv conversation = {converse, NULL};

	if (!(dlopen("libpam.so.0", RTLD_NOW | RTLD_GLOBAL) FUNCTIONS(RESOLVE))) {
		report(starter.session, PAM_BROKEN, 0, "%s", dlerror());
	} else if (passes("pam_start", call_start("flux", user, &conversation, &handle)) &&
		   passes("pam_set_item", call_set_item(handle, PAM_RUSER, user)) &&
		   passes("pam_setcred", call_setcred(handle, PAM_ESTABLISH_CRED))) {
		if (passes("pam_open_session", call_open_session(handle, 0)))
			return;
		call_setcred(handle, PAM_DELETE_CRED); /* the first failure is the one to report */
	}
	end_session();
}

static void enter_modules(uid_t owner)
{
	sigset_t set;

	sigfillset(&set); /* what was sent meanwhile was for the job */
	while (sigtimedwait(&set, NULL, &(struct timespec){0}) > 0)
		;
	sigprocmask(SIG_UNBLOCK, &set, NULL);
	syscall(SYS_setresuid, owner, -1, -1); /* fails only if a module gave up root; the session must still close */
}

static void leave_modules(void)
{
	sigset_t all;

	sigfillset(&all);
	sigprocmask(SIG_BLOCK, &all, NULL);
	syscall(SYS_setresuid, 0, 0, 0); /* if a module gave up root, setgroups fails next and refuses the launch */
}

/* A module's helper must not hold our sockets open. */
static void close_sockets(void)
{
	close(starter.shell);
	close(starter.session);
	starter.shell = starter.session = -1;
}

static char **copy_environment(void)
{
	size_t count = 0;

	while (environ && environ[count])
		count++;
	char **copy = calloc(count + 1, sizeof *copy);
	if (!copy)
		_exit(1);
	return environ ? memcpy(copy, environ, count * sizeof *copy) : copy;
}

/* with_new_variables adds to envp what modules have set with setenv(3). */
static char **with_new_variables(char **envp, char **before)
{
	char **after = copy_environment();

	environ = envp;
	for (char **entry = after; *entry; entry++) {
		char **old = before;

		while (*old && *old != *entry)
			old++;
		if (!*old && putenv(*entry) != 0)
			_exit(1);
	}
	free(before);
	envp = environ;
	environ = after;
	return envp;
}

static pid_t fork_sibling(void) { return syscall(SYS_clone, CLONE_PARENT | SIGCHLD, 0, 0, 0, 0); }

/* A process's folder in /proc stays its own, and is empty once the pid may be another's. */
static int open_process(pid_t pid)
{
	char path[32];

	snprintf(path, sizeof path, "/proc/%d", pid);
	return open(path, O_PATH | O_CLOEXEC);
}

/* keep_session returns only in the process that is to be the shell, with its environment. */
char **keep_session(const char *user, uid_t owner, const struct order *order, gid_t *groups, char **envp)
{
	int *callers = callers_descriptors();
	char **before = copy_environment(), byte;

	umask(umask(0) | 022); /* the job keeps it, since a module that sets 022 cannot be told from none */
	for (int sig = 1; sig < NSIG; sig++) /* only those refuse that cannot be caught */
		signal(sig, SIG_DFL);
	if (setpgid(0, 0) < 0 || chdir("/") < 0 || pthread_atfork(NULL, NULL, close_sockets) != 0)
		_exit(1);
	enter_modules(owner);
	open_session(user);
	leave_modules();

	adopt_limits();
	ease_limits(1);
	envp = with_new_variables(envp, before);
	prctl(PR_SET_CHILD_SUBREAPER, 1); /* of what the modules' helpers leave from now on; the monitor checks that the call works */
	pid_t shell = refresh_groups(user, order, groups) < 0 ? -1 : when_there_is_room(fork_sibling);
	if (shell == 0) {
		close(starter.session); /* its end tells the monitor of the keeper's */
		return envp;
	}
	int error = errno;
	close(starter.shell);
	close(starter.request);
	starter.shell = -1;
	let_go(callers);
	int process = open_process(shell);
	report(starter.session, shell < 0 ? FAILED : OPENED, shell < 0 ? error : shell, "starting the shell");

	while (read(starter.session, &byte, 1) < 0 && errno == EINTR)
		;
	if (faccessat(process, "stat", F_OK, 0) == 0) /* pam_selinux's change of domain clears the parent-death signal */
		kill(shell, SIGKILL);
	enter_modules(owner);
	passes("pam_close_session", call_close_session(handle, 0));
	passes("pam_setcred", call_setcred(handle, PAM_DELETE_CRED));
	end_session();
}

/* The split into front and monitor, made before the Go runtime starts: Go
 * cannot fork, and a second exec would cost a fifth of a launch.
 *
 * The linker routes main, sigaction and pthread_create through this file
 * (--wrap). By the time Go's main is called, these hold:
 *
 *   - The front has the caller's ids and no way back. The monitor has the
 *     effective uid that exec gave it. Nothing but the ids decides who is who.
 *   - Descriptors 0 to 2 are open, and there is room for ours.
 *   - The runtime and libc see none of the caller's arguments or environment.
 *   - No catchable signal ends either half or is lost: each becomes a byte on
 *     a pipe.
 *   - The monitor has left the caller's process group, and for exec and run it
 *     has forked the starter; see internal/node/spawn/starter.c.
 *
 * Signals stay blocked from the first step to the last, so that one sent in
 * between is neither fatal nor seen by both halves.
 */
#define _GNU_SOURCE
#include <errno.h>
#include <fcntl.h>
#include <linux/filter.h>
#include <linux/seccomp.h>
#include <malloc.h>
#include <pthread.h>
#include <pwd.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/auxv.h>
#include <sys/fsuid.h>
#include <sys/prctl.h>
#include <sys/resource.h>
#include <sys/socket.h>
#include <sys/stat.h>
#include <sys/syscall.h>
#include <unistd.h>

#include "../../node/spawn/spawn.h"
#include "boot.h"


int __real_main(int, char **);
int __real_sigaction(int, const struct sigaction *, struct sigaction *);
int __real_pthread_create(pthread_t *, const pthread_attr_t *, void *(*)(void *), void *);

struct boot boot = {.name = "imp"};

static void refuse(const char *what, int error)
{
	dprintf(2, "%s: %s%s%s\n", boot.name, what, error ? ": " : "", error ? strerror(error) : "");
	_exit(1);
}

/* Signals */

static int signal_pipe;
static struct sigaction runtime_action[NSIG];

/* note_signal writes the signal's number, plus 128 if the kernel sent it, as it
 * does for a terminal. A signal that is unread is not written again, as the
 * kernel would not queue it again, so no flood can fill the pipe. */
static void note_signal(int sig, siginfo_t *info, void *context)
{
	int saved = errno;
	int from_kernel = info->si_code > 0;
	unsigned char byte = sig | (from_kernel ? 128 : 0);

	if (from_kernel && (sig == SIGSEGV || sig == SIGBUS || sig == SIGFPE || sig == SIGILL || sig == SIGTRAP)) {
		if (!runtime_action[sig].sa_sigaction)
			_exit(1);
		runtime_action[sig].sa_sigaction(sig, info, context); /* a true fault is Go's to report */
	} else if (from_kernel && !boot.monitor && (sig == SIGTTIN || sig == SIGTTOU)) {
		raise(SIGSTOP); /* we used the terminal from the background; going on would spin. Not the monitor: a job can join its group */
	} else if (!__atomic_exchange_n(&boot.pending[byte], 1, __ATOMIC_SEQ_CST)) {
		if (write(signal_pipe, &byte, 1) < 0)
			_exit(1);
	}
	errno = saved;
}

/* The runtime keeps SIGURG, for preemption, and glibc keeps its own two. */
static int is_ours(int sig)
{
	return sig > 0 && sig < NSIG && sig != SIGKILL && sig != SIGSTOP && sig != SIGURG &&
	       (sig < 32 || sig >= SIGRTMIN);
}

/* The runtime would take every signal over, and until Go code told it otherwise
 * die of some with a traceback and drop the rest. Its wishes are only noted. */
int __wrap_sigaction(int sig, const struct sigaction *action, struct sigaction *old)
{
	if (!is_ours(sig))
		return __real_sigaction(sig, action, old);
	if (old)
		*old = runtime_action[sig];
	if (action)
		runtime_action[sig] = *action;
	return 0;
}

static void catch_signals(void)
{
	struct sigaction note = {.sa_sigaction = note_signal, .sa_flags = SA_SIGINFO | SA_ONSTACK | SA_RESTART};
	unsigned long ours[8], theirs[8]; /* the kernel's struct sigaction, which starts with the handler */

	sigfillset(&note.sa_mask);
	for (int sig = 1; sig < NSIG; sig++)
		if (is_ours(sig))
			__real_sigaction(sig, &note, NULL);

	/* glibc hides its signals from sigaction. If it handles one already, that
	 * must stay: it is how a PAM module's setuid reaches every thread. */
	syscall(SYS_rt_sigaction, SIGUSR2, NULL, ours, (NSIG - 1) / 8);
	for (int sig = 32; sig < SIGRTMIN; sig++)
		if (syscall(SYS_rt_sigaction, sig, NULL, theirs, (NSIG - 1) / 8) == 0 && theirs[0] <= (unsigned long)SIG_IGN)
			syscall(SYS_rt_sigaction, sig, ours, NULL, (NSIG - 1) / 8);
}

/* Resources */

static void secure_descriptors(void)
{
	struct rlimit limit;
	int unused = 0;

	for (int fd = 0; fd <= 2; fd++)
		if (fcntl(fd, F_GETFD) < 0 && open("/dev/null", O_RDWR) != fd)
			refuse("/dev/null", errno);
	getrlimit(RLIMIT_NOFILE, &limit);
	limit.rlim_cur = limit.rlim_max;
	setrlimit(RLIMIT_NOFILE, &limit);
	for (rlim_t fd = 3; fd < limit.rlim_max && unused < 24; fd++)
		unused += fcntl(fd, F_GETFD) < 0;
	if (unused < 24)
		refuse("the caller's limit on open files (ulimit -n) leaves fewer than the 24 needed", 0);
}

/* Before its first thread, the runtime reads its mappings, mounts and cgroup, which takes
 * a twentieth of a launch, for answers that we have no use for. It does without
 * them where there is no /proc, so until then it is allowed no descriptor. */
static struct rlimit open_files;

static void withhold_descriptors(void)
{
	getrlimit(RLIMIT_NOFILE, &open_files);
	setrlimit(RLIMIT_NOFILE, &(struct rlimit){0, open_files.rlim_max});
}

static void allow_descriptors(void) { setrlimit(RLIMIT_NOFILE, &open_files); }

static void size_threads(void)
{
	pthread_attr_t attr; /* by default a thread's stack follows the caller's limit */

	if (pthread_attr_init(&attr) || pthread_attr_setstacksize(&attr, 256 << 10) || pthread_setattr_default_np(&attr))
		refuse("cannot size thread stacks", 0);
	mallopt(M_ARENA_MAX, 1);
	mallopt(M_TOP_PAD, 2 << 20); /* room for NSS's answers, without a mapping each */
}

/* glibc makes threads with clone3, and falls back on clone only after ENOSYS. Older
 * container profiles answer EPERM; a filter of our own, being the later one, corrects that. */
static int correct_clone3(void)
{
	struct sock_filter program[] = {
		BPF_STMT(BPF_LD | BPF_W | BPF_ABS, 0), /* the call's number, which is 435 on all our architectures */
		BPF_JUMP(BPF_JMP | BPF_JEQ | BPF_K, 435, 0, 1),
		BPF_STMT(BPF_RET | BPF_K, SECCOMP_RET_ERRNO | ENOSYS),
		BPF_STMT(BPF_RET | BPF_K, SECCOMP_RET_ALLOW),
	};

	return prctl(PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0) == 0 &&
	       prctl(PR_SET_SECCOMP, SECCOMP_MODE_FILTER, &(struct sock_fprog){COUNT(program), program}) == 0;
}

int __wrap_pthread_create(pthread_t *thread, const pthread_attr_t *attr, void *(*start)(void *), void *arg)
{
	static pthread_once_t first = PTHREAD_ONCE_INIT;

	pthread_once(&first, allow_descriptors);
	/* A thread inherits its timer slack. The runtime's watchdog thread would
	 * otherwise wake every 20 microseconds, a tenth of a launch's work. */
	int slack = prctl(PR_GET_TIMERSLACK);
	prctl(PR_SET_TIMERSLACK, 20000000UL);
	int error = __real_pthread_create(thread, attr, start, arg);
	if (error == EPERM && correct_clone3())
		error = __real_pthread_create(thread, attr, start, arg);
	/* Other launches give their threads back in a moment. */
	for (int tries = 0; error == EAGAIN && tries < 100; tries++) {
		usleep(1000); /* 20 ms, with that slack */
		error = __real_pthread_create(thread, attr, start, arg);
	}
	prctl(PR_SET_TIMERSLACK, (unsigned long)slack);

	if (error == EAGAIN)
		refuse("the caller's limit on processes (ulimit -u, pids.max) leaves no room for a thread", error);
	if (error)
		refuse("cannot make a thread: clone3", error);
	return 0;
}

/* Identity */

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
	boot.sudo = 1;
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

static void prepare_monitor(int launches)
{
	sigset_t all;
	const char *failed;

	if (setpgid(0, 0) < 0)
		refuse("setpgid", errno);
	sigfillset(&all); /* what the group was sent since the fork, the front will relay */
	while (sigtimedwait(&all, NULL, &(struct timespec){0}) > 0)
		;
	ease_limits(1);
	/* Tasks count against their real uid's limit, so the starter and the runtime's
	 * threads are born as root's. The saved uid lets the owner signal us meanwhile;
	 * boot.go then gives the first thread its real uid back. */
	if (geteuid() == 0 && setresuid(0, 0, boot.owner) < 0)
		refuse("setresuid", errno);
	if (launches && (failed = fork_starter(boot.socket, boot.owner)))
		refuse(failed, errno);
	umask(022);
	setfsgid(0); /* what we create is not the owner's group's */
}

/* start_runtime gives Go a start-up block of our own, laid out as the kernel's
 * is: arguments, NULL, environment, NULL, auxiliary vector. */
static int start_runtime(void)
{
	static struct {
		char *argv[2], *envp[4];
		unsigned long auxv[128];
	} block = {
		.argv = {"imp"},
		.envp = {
			"GOMAXPROCS=1",
			"TZ=", /* UTC, with no file to read */
			/* No profile, no watch on the cgroup's quota, and a heap of small pages. */
			"GODEBUG=memprofilerate=0,profstackdepth=0,decoratemappings=0,containermaxprocs=0,updatemaxprocs=0,disablethp=1",
		},
	};

	for (unsigned long type = 1, *entry = block.auxv; type < COUNT(block.auxv) / 2; type++)
		if ((entry[1] = getauxval(type)))
			entry[0] = type, entry += 2;
	return __real_main(1, block.argv);
}

int __wrap_main(int argc, char **argv, char **envp)
{
	const char *complaint;
	sigset_t mask;
	int ends[2];

	sigfillset(&mask);
	sigprocmask(SIG_SETMASK, &mask, NULL);
	if (argc < 1 || !*argv[0])
		refuse("started with an empty argument list", 0);
	if (strcmp(basename(argv[0]), "flux-imp") == 0)
		boot.name = "flux-imp";
	boot.argv = argv;
	boot.envp = envp;
	if ((complaint = save_limits()))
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
	catch_signals();

	if (pipe2(ends, O_CLOEXEC | O_NONBLOCK) < 0)
		refuse("pipe", errno);
	boot.signals = ends[0];
	signal_pipe = ends[1];
	sigemptyset(&mask);
	syscall(SYS_rt_sigprocmask, SIG_SETMASK, &mask, NULL, (NSIG - 1) / 8);
	withhold_descriptors();
	return start_runtime();
}

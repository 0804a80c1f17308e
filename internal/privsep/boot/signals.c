/* No signal that can be caught ends either half, or is lost: each becomes a byte
 * on a pipe. Package os/signal would not do. It starts too late, and does not say
 * whether a terminal sent a signal. */
#define _GNU_SOURCE
#include <fcntl.h>
#include <signal.h>
#include <sys/syscall.h>

#include "boot.h"

#define SIGSET_BYTES ((NSIG - 1) / 8)

int __real_sigaction(int, const struct sigaction *, struct sigaction *);

static int signal_pipe;
static struct sigaction runtime_action[NSIG];

static bool is_fault(int sig)
{
	return sig == SIGSEGV || sig == SIGBUS || sig == SIGFPE || sig == SIGILL || sig == SIGTRAP;
}

/* note_signal writes the signal's number, plus 128 if the kernel sent it, as it
 * does for a terminal. A signal that is unread is not written again, as the
 * kernel would not queue it again, so no flood can fill the pipe. */
static void note_signal(int sig, siginfo_t *info, void *context)
{
	int saved = errno;
	int from_kernel = info->si_code > 0;
	unsigned char byte = sig | (from_kernel ? 128 : 0);

	if (from_kernel && is_fault(sig)) {
		if (!runtime_action[sig].sa_sigaction)
			_exit(1);
		runtime_action[sig].sa_sigaction(sig, info, context); /* a true fault is Go's to report */
	} else if (from_kernel && !boot.monitor && (sig == SIGTTIN || sig == SIGTTOU)) {
		/* The front used the terminal from the background, and would spin if it went on.
		 * The monitor must not stop so, because a job can join its process group. */
		raise(SIGSTOP);
	} else if (!__atomic_exchange_n(&boot.pending[byte], 1, __ATOMIC_SEQ_CST)) {
		if (write(signal_pipe, &byte, 1) < 0)
			_exit(1);
	}
	errno = saved;
}

/* The runtime keeps SIGURG, for preemption, and glibc keeps its own two. */
static bool is_ours(int sig)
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

/* glibc hides its own signals from sigaction. Those that it does not handle yet
 * get the action of USR2, which is ours. */
static void catch_glibcs_signals(void)
{
	unsigned long ours[8], theirs[8]; /* the kernel's struct sigaction, which starts with the handler */

	if (syscall(SYS_rt_sigaction, SIGUSR2, NULL, ours, SIGSET_BYTES) < 0)
		refuse("sigaction", errno);
	for (int sig = 32; sig < SIGRTMIN; sig++) {
		bool unhandled = syscall(SYS_rt_sigaction, sig, NULL, theirs, SIGSET_BYTES) == 0 && theirs[0] <= (unsigned long)SIG_IGN;

		if (unhandled && syscall(SYS_rt_sigaction, sig, ours, NULL, SIGSET_BYTES) < 0)
			refuse("sigaction", errno);
	}
}

void block_signals(void)
{
	sigset_t all;

	sigfillset(&all);
	sigprocmask(SIG_SETMASK, &all, NULL);
}

/* discard_signals forgets those that have come since block_signals. */
void discard_signals(void)
{
	sigset_t all;

	sigfillset(&all);
	while (sigtimedwait(&all, NULL, &(struct timespec){0}) > 0)
		;
}

/* catch_signals makes the pipe, and lets every signal in. */
void catch_signals(void)
{
	struct sigaction note = {.sa_sigaction = note_signal, .sa_flags = SA_SIGINFO | SA_ONSTACK | SA_RESTART};
	sigset_t none;
	int ends[2];

	if (pipe2(ends, O_CLOEXEC | O_NONBLOCK) < 0)
		refuse("pipe", errno);
	boot.signals = ends[0];
	signal_pipe = ends[1];

	sigfillset(&note.sa_mask);
	for (int sig = 1; sig < NSIG; sig++)
		if (is_ours(sig) && __real_sigaction(sig, &note, NULL) < 0)
			refuse("sigaction", errno);
	catch_glibcs_signals();
	sigemptyset(&none);
	sigprocmask(SIG_SETMASK, &none, NULL);
}

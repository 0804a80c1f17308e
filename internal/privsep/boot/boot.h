#include <stdio.h>
#include <string.h>

#include "../../node/spawn/spawn.h"

/* What the C start-up hands to Go. All but the last two are fixed before the runtime starts. */
struct boot {
	const char *name;      /* "imp" or "flux-imp" */
	bool monitor;          /* this process is the child */
	bool sudo;             /* root started it, and SUDO_USER stands in for the caller */
	uid_t owner;           /* the caller */
	char **argv, **envp;   /* as the caller passed them */
	pid_t peer;            /* the other half */
	int socket;            /* to the other half */
	int signals;           /* yields a byte for each signal; see note_signal */
	unsigned pending[256]; /* by that byte: it is on the pipe already */
	unsigned threads;      /* how many threads.c has made */
};

extern struct boot boot;

static inline _Noreturn void refuse(const char *what, int error)
{
	dprintf(2, "%s: %s%s%s\n", boot.name, what, error ? ": " : "", error ? strerror(error) : "");
	_exit(1);
}

/* signals.c */
void block_signals(void);
void discard_signals(void);
void catch_signals(void);

/* threads.c */
void size_threads(void);
void begin_roots_tasks(void);
void end_roots_tasks(void);

/* runtime.c */
int start_runtime(void);

/* ../tuning */
void tune_process(void);

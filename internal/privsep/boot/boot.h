#include <sys/types.h>

/* What boot.c hands to Go. All but pending is fixed before the runtime starts. */
struct boot {
	const char *name; /* "imp" or "flux-imp" */
	int monitor;      /* this process is the child */
	int sudo;         /* root started it, and SUDO_USER stands in for the caller */
	uid_t owner;      /* the caller */
	pid_t peer;       /* the other half */
	int socket;       /* to the other half */
	int signals;      /* yields a byte for each signal; see note_signal */
	unsigned pending[256]; /* by that byte: it is on the pipe already */
	/* As the caller passed them: */
	char **argv, **envp;
};

extern struct boot boot;

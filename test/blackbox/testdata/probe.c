/* A job for the tests, in C because a shell or a Go program changes the signal
 * state that it is meant to show. Each mode first prints "PPID PID". */
#define _GNU_SOURCE
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/prctl.h>
#include <unistd.h>

static void note(int sig) { write(1, "stopped\n", 8); pause(); }

int main(int argc, char **argv, char **envp)
{
	const char *mode = argv[1];
	sigset_t all;

	setbuf(stdout, NULL);
	sigfillset(&all);
	if (!strcmp(mode, "signals"))
		sigprocmask(SIG_SETMASK, &all, NULL);
	printf("%d %d\n", getppid(), getpid());

	if (!strcmp(mode, "signals")) /* names each signal that arrives */
		for (int sig;;)
			if ((sig = sigwaitinfo(&all, NULL)) > 0)
				printf("%d\n", sig);
	if (!strcmp(mode, "echo")) { /* its arguments and environment, with a NUL after each */
		for (char **list = argv + 2; *list; list++)
			printf("%s%c", *list, 0);
		printf("\n");
		for (char **list = envp; *list; list++)
			printf("%s%c", *list, 0);
	}
	if (!strcmp(mode, "regain")) /* any way back to root or to the owner */
		return !setuid(0) || !seteuid(0) || !setgid(0) || !seteuid(atoi(argv[2])) || !setegid(atoi(argv[2]));
	if (!strcmp(mode, "join")) { /* reads the terminal from its parent's process group, which is in the background */
		signal(SIGTTIN, note);
		setpgid(0, getppid());
		for (char byte; read(0, &byte, 1) != 0;)
			;
	}
	if (!strcmp(mode, "pester")) /* the one signal that a guest may send within its session */
		for (;;)
			kill(getppid(), SIGCONT);
	if (!strcmp(mode, "run") || !strcmp(mode, "breed")) { /* always a new pid, in a new session */
		prctl(PR_SET_NAME, ") R 1 1 (");
		for (;;) {
			pid_t child = fork();

			if (child == 0)
				setsid();
			else if (child < 0)
				usleep(1000);
			else if (mode[0] == 'r' && getpid() == getsid(0))
				_exit(0);
			else if (mode[0] == 'r')
				pause();
		}
	}
	return 0;
}

/* The starter is the process that becomes the shell. The monitor forks it before
 * Go's runtime starts, so it is a small C program with one thread, and shares no
 * memory with the monitor. Nothing that it does can block the monitor.
 *
 * It hears from the monitor alone: an order, perhaps an isolation, and a release. If
 * the socket closes instead, it exits. While it waits all its uids are root's, so the owner
 * can neither signal it nor is charged for it.
 *
 * With PAM it stays as the keeper of the session, and a copy of it becomes the
 * shell. Calls go one way: from here to session.c and shell.c, and from those to
 * the small files beside them.
 */
#define _GNU_SOURCE
#include <sys/mman.h>
#include <sys/socket.h>
#include <sys/syscall.h>

#include "spawn.h"

static _Noreturn void start(uid_t owner)
{
	MUST(geteuid() != 0 || setresuid(0, 0, 0) == 0, "setresuid");
	struct order *order = receive(sizeof *order);
	gid_t *groups = receive(order->group_count * sizeof *groups);
	char **pam_user = receive_list();
	char **argv = receive_list();
	char **envp = receive_list();

	if (order->set_ids) {
		MUST(syscall(SYS_setgroups, order->group_count, groups) == 0, "setgroups");
		shed_owners_credentials(order);
	}
	if (*pam_user)
		envp = keep_session(*pam_user, owner, order, groups, envp);
	become_shell(order, argv, envp);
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

/* What is left of the front once the job runs. This never runs as root.
 *
 * Each thread of the front counts against the owner's limit on processes, and
 * Go's runtime needs four. So relay_follow ends the others, and never returns to
 * Go. One of them may have held a lock, so nothing here takes one: no malloc, no
 * FILE. The monitor's texts are single printable lines already.
 */
#define _GNU_SOURCE
#include <arpa/inet.h>
#include <errno.h>
#include <poll.h>
#include <signal.h>
#include <stddef.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/prctl.h>
#include <sys/socket.h>
#include <sys/syscall.h>
#include <sys/un.h>
#include <sys/wait.h>
#include <unistd.h>

#include "relay.h"

#define MAX_TEXT 8192 /* a longer one is cut */

void relay_write(int fd, const char *text, size_t size)
{
	while (size > 0) {
		ssize_t n = write(fd, text, size);

		if (n >= 0) {
			text += n;
			size -= n;
		} else if (errno == EAGAIN) {
			poll(&(struct pollfd){.fd = fd, .events = POLLOUT}, 1, -1);
		} else {
			return;
		}
	}
}

static void say(struct voice voice, const char *prefix, const char *text)
{
	char line[MAX_TEXT + 128];

	relay_write(2, line, snprintf(line, sizeof line, "%s: %s%.*s\n", voice.name, prefix, MAX_TEXT, text));
}

/* relay_notify tells systemd, if it is listening. Only the main pid may, and that is us. */
void relay_notify(struct voice voice, const char *state, const char *text)
{
	struct sockaddr_un to = {.sun_family = AF_UNIX};
	size_t length = strnlen(voice.socket, sizeof to.sun_path);
	char message[2048];

	if (length == 0)
		return;
	memcpy(to.sun_path, voice.socket, length);
	if (*to.sun_path == '@')
		*to.sun_path = 0;
	int size = snprintf(message, sizeof message, "%s%.1024s", state, text);
	int fd = socket(AF_UNIX, SOCK_DGRAM | SOCK_CLOEXEC, 0);
	if (sendto(fd, message, size, MSG_NOSIGNAL, (struct sockaddr *)&to, offsetof(struct sockaddr_un, sun_path) + length) < 0) {
		snprintf(message, sizeof message, "error %d", errno);
		say(voice, "warning: sd_notify failed: ", message);
	}
	close(fd);
}

/* relay_end ends this process as another ended: with its exit code, or by its
 * signal, but with no core file. */
void relay_end(struct voice voice, int status, const char *text)
{
	static const unsigned long zero[8]; /* the default action, and the empty mask */

	if (*text) {
		say(voice, "", text);
		relay_notify(voice, "STATUS=", text);
	}
	if (!WIFSIGNALED(status))
		_exit(WEXITSTATUS(status));
	int sig = WTERMSIG(status);
	prctl(PR_SET_DUMPABLE, 0);
	syscall(SYS_rt_sigaction, sig, zero, NULL, (NSIG - 1) / 8);
	syscall(SYS_tgkill, getpid(), syscall(SYS_gettid), sig);
	_exit(128 + sig); /* pid 1 of a namespace cannot signal itself */
}

/* Every thread of Go's takes SIGURG. Each passes it on as it ends. */
static void end_thread(int sig)
{
	kill(getpid(), SIGURG);
	syscall(SYS_exit, 0);
}

static void end_other_threads(void)
{
	struct sigaction end = {.sa_handler = end_thread, .sa_flags = SA_ONSTACK};
	sigset_t urgent;

	sigemptyset(&urgent);
	sigaddset(&urgent, SIGURG);
	sigprocmask(SIG_BLOCK, &urgent, NULL);
	sigfillset(&end.sa_mask);
	sigaction(SIGURG, &end, NULL);
	kill(getpid(), SIGURG);
}

static void pass_signal(const struct relay *r)
{
	struct {
		uint32_t size;
		char text[64];
	} m;
	unsigned char byte;

	if (read(r->signals, &byte, 1) != 1)
		return;
	__atomic_store_n(&r->pending[byte], 0, __ATOMIC_SEQ_CST);
	if (!r->for_job[byte])
		return;
	int size = 1 + snprintf(m.text, sizeof m.text, "kind%csrelay%csignal%ci%d%cterminal%cb%s", 0, 0, 0, byte & 127, 0, 0, byte & 128 ? "true" : "false");
	m.size = htonl(size);
	relay_write(r->socket, (char *)&m, sizeof m.size + size);
}

static const char *describe(const char *who, int status, const char *more)
{
	static char text[128];

	if (WIFSIGNALED(status))
		snprintf(text, sizeof text, "the %s was killed by signal %d%s", who, WTERMSIG(status), more);
	else
		snprintf(text, sizeof text, "the %s exited with status %d%s", who, WEXITSTATUS(status), more);
	return text;
}

/* take reads exactly size bytes, or ends the front because the monitor has gone. */
static void take(struct voice voice, const struct relay *r, void *into, size_t size)
{
	int status = 0;

	for (size_t got = 0; got < size;) {
		ssize_t n = read(r->socket, (char *)into + got, size - got);

		if (n > 0) {
			got += n;
		} else if (n < 0 && errno == EAGAIN) {
			poll(&(struct pollfd){.fd = r->socket, .events = POLLIN}, 1, -1);
		} else {
			waitpid(r->monitor, &status, 0);
			relay_end(voice, SIGKILL, describe("monitor", status, ", and the shell with it"));
		}
	}
}

/* field returns a value of an RFC 38 object that two NULs follow, or "". */
static const char *field(const char *object, const char *key)
{
	while (*object) {
		const char *value = strchr(object, 0) + 1;

		if (!*value)
			break;
		if (strcmp(object, key) == 0)
			return value + 1; /* after its type */
		object = strchr(value, 0) + 1;
	}
	return "";
}

static void obey(struct voice voice, const struct relay *r)
{
	static char object[MAX_TEXT + 2], excess;
	uint32_t size;

	take(voice, r, &size, sizeof size);
	size = ntohl(size);
	size_t kept = size < MAX_TEXT ? size : MAX_TEXT;
	take(voice, r, object, kept);
	object[kept] = object[kept + 1] = 0;
	for (; size > kept; size--)
		take(voice, r, &excess, 1);

	const char *kind = field(object, "kind"), *text = field(object, "text");
	int status = atoi(field(object, "status"));
	if (strcmp(kind, "log") == 0)
		say(voice, "", text);
	if (strcmp(kind, "suspended") == 0)
		kill(0, SIGSTOP); /* so that the person's shell takes the terminal; its SIGCONT is relayed */
	if (strcmp(kind, "exited") == 0)
		relay_notify(voice, "STOPPING=1\nSTATUS=", describe("shell", status, "; waiting for the job's other processes"));
	if (strcmp(kind, "done") == 0)
		waitpid(r->monitor, NULL, 0);
	if (strcmp(kind, "done") == 0 || strcmp(kind, "detached") == 0)
		relay_end(voice, status, text);
}

void relay_follow(struct voice voice, struct relay r)
{
	end_other_threads();
	for (;;) {
		/* A signal stays on its pipe while the monitor takes nothing. */
		struct pollfd room = {.fd = r.socket, .events = POLLOUT};
		int full = poll(&room, 1, 0) == 0;
		struct pollfd fds[] = {
			{.fd = r.socket, .events = full ? POLLIN | POLLOUT : POLLIN},
			{.fd = full ? -1 : r.signals, .events = POLLIN},
		};

		if (poll(fds, 2, -1) <= 0)
			continue;
		if (fds[0].revents & ~POLLOUT)
			obey(voice, &r);
		if (fds[1].revents)
			pass_signal(&r);
	}
}

#include <sys/types.h>

struct voice {
	const char *name;   /* what messages start with */
	const char *socket; /* NOTIFY_SOCKET, or "" */
};

struct relay {
	int socket, signals; /* as in boot.h */
	unsigned *pending;
	pid_t monitor;
	char for_job[256]; /* by the byte on the signal pipe */
};

void relay_write(int fd, const char *text, size_t size);
void relay_notify(struct voice voice, const char *state, const char *text);
void relay_end(struct voice voice, int status, const char *text);
void relay_follow(struct voice voice, struct relay relay);

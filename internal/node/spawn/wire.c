/* The starter's side of its sockets to the monitor. spawn.h has the messages. */
#define _GNU_SOURCE
#include <stdarg.h>
#include <stdio.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/socket.h>

#include "spawn.h"

struct starter starter;

void report(int socket, enum report_kind kind, int number, const char *format, ...)
{
	struct report r = {.kind = kind, .number = number};
	va_list args;

	va_start(args, format);
	vsnprintf(r.text, sizeof r.text, format, args);
	va_end(args);
	send(socket, &r, sizeof r, MSG_NOSIGNAL); /* fails only if the monitor has gone */
}

/* report_descriptor sends the monitor a copy of fd. It returns 0, or -1 with errno set. */
int report_descriptor(enum report_kind kind, int fd)
{
	struct report r = {.kind = kind};
	struct iovec data = {&r, sizeof r};
	_Alignas(struct cmsghdr) char control[CMSG_SPACE(sizeof fd)] = {0};
	struct msghdr message = {.msg_iov = &data, .msg_iovlen = 1, .msg_control = control, .msg_controllen = sizeof control};
	struct cmsghdr rights = {.cmsg_len = CMSG_LEN(sizeof fd), .cmsg_level = SOL_SOCKET, .cmsg_type = SCM_RIGHTS};

	memcpy(control, &rights, sizeof rights);
	memcpy(control + CMSG_LEN(0), &fd, sizeof fd);
	return sendmsg(starter.shell, &message, MSG_NOSIGNAL) < 0 ? -1 : 0;
}

/* allocate returns zeroed memory, for good. It does without malloc; see shell.c. */
static void *allocate(size_t size)
{
	static _Alignas(8) char small[64 << 10];
	static size_t used;
	void *block = small + used;

	size = (size + 7) & ~7UL;
	if (size <= sizeof small - used)
		used += size;
	else
		block = mmap(NULL, size, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
	MUST(block != MAP_FAILED, "mmap");
	return block;
}

/* receive ends this process if the monitor hangs up. */
void *receive(size_t size)
{
	char *block = allocate(size);

	for (ssize_t got = 0, n; (size_t)got < size; got += n)
		if ((n = read(starter.shell, block + got, size - got)) <= 0)
			_exit(1);
	return block;
}

char **receive_list(void)
{
	uint64_t size = *(uint64_t *)receive(sizeof size), count = 0;
	char *text = receive(size), *end = text + size;

	for (char *item = text; item < end; item += strlen(item) + 1)
		count++;
	char **list = allocate((count + 1) * sizeof *list); /* zeroed */
	for (char **slot = list; text < end; text += strlen(text) + 1)
		*slot++ = text;
	return list;
}

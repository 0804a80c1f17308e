/* The NSS source "test", a directory that knows dora (62001, alias dora@site) and her 1,500 groups.
 * It logs each query, and is down or hangs for those named in a file. */
#define _GNU_SOURCE
#include <errno.h>
#include <fcntl.h>
#include <nss.h>
#include <pwd.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

static int flagged(const char *state, const char *query)
{
	char path[100];

	snprintf(path, sizeof path, "/run/tmp/nss/%s-%s", state, query);
	return access(path, F_OK) == 0;
}

static int is_down(const char *query, int *error)
{
	int log = open("/run/tmp/nss/log", O_WRONLY | O_APPEND | O_CLOEXEC);

	dprintf(log, "%s\n", query);
	close(log);
	while (flagged("hang", query))
		usleep(10000);
	*error = ENOENT;
	return flagged("down", query);
}

static enum nss_status answer(int found, struct passwd *pw)
{
	*pw = (struct passwd){"dora", "x", 62001, 62001, "", "/", "/bin/sh"};
	return found ? NSS_STATUS_SUCCESS : NSS_STATUS_NOTFOUND;
}

enum nss_status _nss_test_getpwnam_r(const char *name, struct passwd *pw, char *buf, size_t size, int *error)
{
	return is_down("name", error) ? NSS_STATUS_UNAVAIL : answer(!strcmp(name, "dora") || !strcmp(name, "dora@site"), pw);
}

enum nss_status _nss_test_getpwuid_r(uid_t uid, struct passwd *pw, char *buf, size_t size, int *error)
{
	return is_down("uid", error) ? NSS_STATUS_UNAVAIL : answer(uid == 62001, pw);
}

enum nss_status _nss_test_initgroups_dyn(const char *user, gid_t group, long *start, long *size, gid_t **groups, long limit, int *error)
{
	if (is_down("groups", error))
		return NSS_STATUS_UNAVAIL;
	if (strcmp(user, "dora"))
		return NSS_STATUS_NOTFOUND;
	if (*size < *start + 1500)
		*groups = reallocarray(*groups, *size = *start + 1500, sizeof **groups);
	for (int i = 0; i < 1500; i++)
		(*groups)[(*start)++] = 70000 + i;
	return NSS_STATUS_SUCCESS;
}

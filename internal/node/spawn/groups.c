/* The guest's groups after PAM. A module may have changed the account database, or
 * called setgroups(2). The job gets what the database says now, and what modules added. */
#define _GNU_SOURCE
#include <grp.h>
#include <limits.h>
#include <stdlib.h>
#include <sys/syscall.h>

#include "spawn.h"

static int by_number(const void *a, const void *b)
{
	gid_t left = *(const gid_t *)a, right = *(const gid_t *)b;

	return (left > right) - (left < right);
}

static bool is_among(gid_t group, const gid_t *sorted, size_t count)
{
	return bsearch(&group, sorted, count, sizeof group, by_number) != NULL;
}

/* ordered are the groups that this process had before PAM. */
int refresh_groups(const char *user, const struct order *order, gid_t *ordered)
{
	static gid_t held[NGROUPS_MAX], wanted[NGROUPS_MAX];
	int held_count = getgroups(NGROUPS_MAX, held), listed = NGROUPS_MAX;

	if (held_count < 0)
		return -1;
	if (getgrouplist(user, order->gid, wanted, &listed) < 0 && listed <= NGROUPS_MAX)
		return -1; /* out of memory */
	if (listed > NGROUPS_MAX) /* as initgroups(3) does, drop those that the kernel has no room for */
		listed = NGROUPS_MAX;

	qsort(ordered, order->group_count, sizeof *ordered, by_number);
	qsort(wanted, listed, sizeof *wanted, by_number);
	int count = listed;
	for (int i = 0; i < held_count && count < NGROUPS_MAX; i++) {
		bool added_by_module = !is_among(held[i], ordered, order->group_count);

		if (added_by_module && !is_among(held[i], wanted, listed))
			wanted[count++] = held[i];
	}
	return syscall(SYS_setgroups, count, wanted);
}

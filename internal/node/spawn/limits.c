/* The caller's resource limits are the job's. They must not make the IMP's own
 * work, a PAM module's or a root command's fail halfway.
 *
 * Once save_limits has read every limit, getrlimit is taken not to fail. */
#define _GNU_SOURCE
#include <stdio.h>
#include <sys/resource.h>

#include "spawn.h"

#define KIB 1024UL
#define MIB (KIB * KIB)

/* Each ample amount is one that no limits.conf would set, so that any change by PAM shows. */
static const struct need {
	int resource;
	rlim_t ample;
	rlim_t for_imp;     /* with less, Go's runtime dies with a traceback, and NSS may answer with half of a user's groups */
	rlim_t for_command; /* with less, a root command may well break halfway */
	const char *name, *unit;
	rlim_t scale;
} needs[] = {
	{RLIMIT_AS, 1UL << 62, 1536 * MIB, 0, "address space (ulimit -v)", " MiB", MIB},
	{RLIMIT_DATA, 1UL << 62, 256 * MIB, 0, "data (ulimit -d)", " MiB", MIB},
	{RLIMIT_STACK, 8 * MIB - 4096, 256 * KIB, MIB, "the stack (ulimit -s)", " KiB", KIB},
	{RLIMIT_NOFILE, 1009, 32, 256, "open files (ulimit -n)", "", 1},
	{RLIMIT_FSIZE, 1UL << 62, 0, 1024 * MIB, "file size (ulimit -f)", " MiB", MIB},
	{RLIMIT_CPU, (1UL << 32) + 1, 0, 600, "processor time (ulimit -t)", " s", 1},
	{.resource = RLIMIT_NPROC, .ample = 1009},
	{.resource = RLIMIT_SIGPENDING, .ample = 1009},
	{.resource = RLIMIT_MSGQUEUE, .ample = 819199},
};

static struct rlimit for_job[RLIM_NLIMITS], eased[RLIM_NLIMITS];

static rlim_t larger(rlim_t a, rlim_t b) { return a > b ? a : b; }
static rlim_t smaller(rlim_t a, rlim_t b) { return a < b ? a : b; }

/* Even no change is refused for a limit above fs.nr_open. */
static int change(int resource, struct rlimit wanted)
{
	struct rlimit now;

	getrlimit(resource, &now);
	return now.rlim_cur == wanted.rlim_cur && now.rlim_max == wanted.rlim_max ? 0 : setrlimit(resource, &wanted);
}

/* low_limit names a hard limit of this process's that is too low for the work, or returns NULL. */
const char *low_limit(int root_command)
{
	static char complaint[128];

	for (const struct need *n = needs; n < needs + COUNT(needs); n++) {
		rlim_t least = root_command ? n->for_command : n->for_imp;
		struct rlimit now;

		if (getrlimit(n->resource, &now) == 0 && now.rlim_max < least) {
			snprintf(complaint, sizeof complaint, "the caller's hard limit on %s is below the %lu%s needed", n->name, least / n->scale, n->unit);
			return complaint;
		}
	}
	return NULL;
}

/* save_limits returns a complaint, or NULL if the IMP can work. */
const char *save_limits(void)
{
	for (int resource = 0; resource < RLIM_NLIMITS; resource++)
		if (getrlimit(resource, &for_job[resource]) < 0)
			return "cannot read the caller's limits";
	return low_limit(0);
}

/* ease_limits goes as far as it can: root in a container cannot raise a hard limit. */
void ease_limits(int may_raise)
{
	for (const struct need *n = needs; n < needs + COUNT(needs); n++) {
		struct rlimit given = for_job[n->resource];
		rlim_t soft = larger(given.rlim_cur, n->ample);
		rlim_t ceiling = given.rlim_max - (given.rlim_max > 0); /* odd as well */

		if (!may_raise || change(n->resource, (struct rlimit){soft, larger(given.rlim_max, soft)}) < 0)
			change(n->resource, (struct rlimit){soft <= given.rlim_max ? soft : ceiling, given.rlim_max});
	}
	for (int resource = 0; may_raise && resource < RLIM_NLIMITS; resource++)
		getrlimit(resource, &eased[resource]);
}

/* adopt_limits takes over for the job whatever has changed since the limits were eased. */
void adopt_limits(void)
{
	for (int resource = 0; resource < RLIM_NLIMITS; resource++) {
		struct rlimit now, *job = &for_job[resource];

		getrlimit(resource, &now);
		if (now.rlim_max != eased[resource].rlim_max)
			job->rlim_max = now.rlim_max;
		if (now.rlim_cur != eased[resource].rlim_cur)
			job->rlim_cur = now.rlim_cur;
		job->rlim_cur = smaller(job->rlim_cur, job->rlim_max);
	}
}

int restore_limits(void)
{
	for (int resource = 0; resource < RLIM_NLIMITS; resource++)
		if (change(resource, for_job[resource]) < 0)
			return -1;
	return 0;
}

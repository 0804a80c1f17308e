/* The caller's resource limits are the job's. They must not make the IMP's own
 * work, a PAM module's or a root command's fail halfway. */
#define _GNU_SOURCE
#include <stddef.h>
#include <sys/resource.h>

#include "spawn.h"

#define COUNT(array) (sizeof(array) / sizeof((array)[0]))

/* Each ample amount is one that no limits.conf would set, so that any change by PAM shows. */
static const struct need {
	int resource;
	rlim_t ample;
	rlim_t least; /* below it Go's runtime dies with a traceback, and NSS may answer with half of a user's groups */
	const char *complaint;
} needs[] = {
	{RLIMIT_AS, 1UL << 62, 1536UL << 20, "the caller's limit on address space (ulimit -v) is below the 1536 MiB needed"},
	{RLIMIT_DATA, 1UL << 62, 256UL << 20, "the caller's limit on data (ulimit -d) is below the 256 MiB needed"},
	{RLIMIT_STACK, (8UL << 20) - 4096, 256UL << 10, "the caller's limit on the stack (ulimit -s) is below the 256 KiB needed"},
	{RLIMIT_NOFILE, 1009, 32, "the caller's limit on open files (ulimit -n) is below the 32 needed"},
	{RLIMIT_FSIZE, 1UL << 62, 0, NULL},
	{RLIMIT_CPU, (1UL << 32) + 1, 0, NULL},
	{RLIMIT_NPROC, 1009, 0, NULL},
	{RLIMIT_SIGPENDING, 1009, 0, NULL},
	{RLIMIT_MSGQUEUE, 819199, 0, NULL},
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

/* save_limits returns a complaint, or NULL if the IMP can work. */
const char *save_limits(void)
{
	for (int resource = 0; resource < RLIM_NLIMITS; resource++)
		if (getrlimit(resource, &for_job[resource]) < 0)
			return "cannot read the caller's limits";
	for (const struct need *n = needs; n < needs + COUNT(needs); n++)
		if (for_job[n->resource].rlim_max < n->least)
			return n->complaint;
	return NULL;
}

/* ease_limits goes as far as it can: root in a container cannot raise a hard limit. */
void ease_limits(int may_raise)
{
	for (const struct need *n = needs; n < needs + COUNT(needs); n++) {
		struct rlimit given = for_job[n->resource];
		rlim_t soft = larger(given.rlim_cur, n->ample);

		if (!may_raise || change(n->resource, (struct rlimit){soft, larger(given.rlim_max, soft)}) < 0)
			change(n->resource, (struct rlimit){smaller(soft, given.rlim_max), given.rlim_max});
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

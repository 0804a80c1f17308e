/* Preloaded into a munged, this sets its clock off by $CLOCK_OFFSET seconds. */
#include <stdlib.h>
#include <time.h>

time_t time(time_t *out)
{
	struct timespec now;

	clock_gettime(CLOCK_REALTIME, &now);
	now.tv_sec += atol(getenv("CLOCK_OFFSET"));
	if (out)
		*out = now.tv_sec;
	return now.tv_sec;
}

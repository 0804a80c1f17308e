/* Go's runtime obeys the GO* variables even in a setuid program, and reads them
 * from where the kernel put them. So it gets a start-up block of our own, laid out
 * as the kernel's is: arguments, NULL, environment, NULL, auxiliary vector. */
#include <sys/auxv.h>

#include "boot.h"

int __real_main(int, char **);

int start_runtime(void)
{
	static struct {
		char *argv[2], *envp[3];
		unsigned long auxv[128];
	} block = {
		.argv = {"imp"},
		.envp = {
			"GOMAXPROCS=1", /* so that a half has no more threads on a larger machine */
			"TZ=",          /* UTC, with no file to read */
		},
	};
	unsigned long *entry = block.auxv;

	for (unsigned long type = 1; type < COUNT(block.auxv) / 2; type++) {
		unsigned long value = getauxval(type);

		if (value) {
			*entry++ = type;
			*entry++ = value;
		}
	}
	return __real_main(1, block.argv);
}

/* What libc does, for tests that compare us with it.
 *   libc match PATTERN NAME...   prints the names that fnmatch(3) accepts
 *   libc exec PROGRAM ARG...     is execvp(3), and prints strerror(3) if that fails */
#include <errno.h>
#include <fnmatch.h>
#include <stdio.h>
#include <string.h>
#include <unistd.h>

int main(int argc, char **argv)
{
	if (!strcmp(argv[1], "exec")) {
		execvp(argv[2], argv + 2);
		fputs(strerror(errno), stderr);
		return 1;
	}
	for (int i = 3; i < argc; i++)
		if (fnmatch(argv[2], argv[i], 0) == 0)
			puts(argv[i]);
	return 0;
}

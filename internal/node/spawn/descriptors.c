/* The descriptors that came from the caller. All of ours are closed on exec. */
#define _GNU_SOURCE
#include <dirent.h>
#include <fcntl.h>
#include <stdlib.h>

#include "spawn.h"

/* callers_descriptors lists those above stderr, and then 0. It returns NULL if it cannot. */
int *callers_descriptors(void)
{
	DIR *dir = opendir("/proc/self/fd");
	int *list = dir ? calloc(1, sizeof *list) : NULL;
	size_t count = 0;

	for (struct dirent *entry; list && (entry = readdir(dir));) {
		int fd = atoi(entry->d_name);

		if (fd <= 2 || fcntl(fd, F_GETFD) != 0)
			continue;
		int *longer = realloc(list, (count + 2) * sizeof *list);
		if (longer) {
			longer[count++] = fd;
			longer[count] = 0;
		} else {
			free(list);
		}
		list = longer;
	}
	if (dir)
		closedir(dir);
	return list;
}

/* let_go closes that list and stdio, so that whoever reads the job's output sees
 * its end. If that fails, the reader only waits until this process has ended. */
void let_go(int *descriptors)
{
	int stub = open("/dev/null", O_RDWR | O_CLOEXEC);

	if (stub < 0) /* a device filter may deny it */
		stub = open("/", O_PATH | O_CLOEXEC);
	if (stub >= 0) {
		for (int fd = 0; fd <= 2; fd++)
			dup2(stub, fd);
		close(stub);
	}
	for (int *fd = descriptors; fd && *fd; fd++)
		close(*fd);
	free(descriptors);
}

// Command floor is the least that an IMP of this design can cost: a cgo program
// that forks before Go's runtime starts, and whose two halves then do nothing.
package main

/*
#include <sys/wait.h>
#include <unistd.h>

static pid_t child;

__attribute__((constructor)) static void split(void) { child = fork(); }

static int finish(void) { return child < 0 || (child > 0 && waitpid(child, NULL, 0) < 0); }
*/
import "C"

import "syscall"

func main() { syscall.Exit(int(C.finish())) }

/* An MPI program whose ranks share memory, and leak a System V segment as MPI libraries do. */
#include <mpi.h>
#include <stdio.h>
#include <sys/shm.h>

int main(int argc, char **argv)
{
	int rank, size, unit, sum, *own, *next;
	MPI_Aint bytes;
	MPI_Win window;

	MPI_Init(&argc, &argv);
	MPI_Comm_rank(MPI_COMM_WORLD, &rank);
	MPI_Comm_size(MPI_COMM_WORLD, &size);
	MPI_Win_allocate_shared(sizeof *own, sizeof *own, MPI_INFO_NULL, MPI_COMM_WORLD, &own, &window);
	MPI_Win_shared_query(window, (rank + 1) % size, &bytes, &unit, &next);
	*own = 100 + rank;
	MPI_Win_fence(0, window);
	MPI_Allreduce(next, &sum, 1, MPI_INT, MPI_SUM, MPI_COMM_WORLD);
	printf("rank %d of %d reads %d, sum %d\n", rank, size, *next, sum);
	MPI_Win_free(&window);
	MPI_Finalize();
	return shmget(IPC_PRIVATE, 4096, 0600) < 0;
}

program squares
  use omp_lib
  implicit none
  integer :: n, i, total, threads
  real(8) :: back

  read (*, *) n
  total = 0
  !$omp parallel do reduction(+:total) lastprivate(threads)
  do i = 1, n
    total = total + i*i
    threads = omp_get_num_threads()
  end do
  open (10, file='total.dat', form='unformatted')
  write (10) real(total, 8)
  rewind (10)
  read (10) back
  close (10, status='delete')
  print '(f0.1, " on ", i0)', back, threads
end program

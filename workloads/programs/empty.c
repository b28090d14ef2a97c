/* Starts and exits: the fixed cost of a run. */
#include "rt.h"
#include "twinplane.h"

int main(int, char **argv)
{
    rt_parse("empty", argv, NULL, 0);
    twinplane_roi_begin();
    twinplane_roi_end();
    return 0;
}

/* The words of a state, as tests/differential/state.rs numbers them. */

#define INTEGERS 0
#define DOUBLES 32
#define CCR 64
#define Y 65
#define GSR 66
#define FSR 67
#define ASI 68
#define SIGNAL 69
#define SIGNAL_CODE 70
#define SIGNAL_ADDRESS 71
#define SIGNAL_PC 72
#define MEMORY 73
#define MEMORY_WORDS 32
#define WORDS (MEMORY + MEMORY_WORDS)

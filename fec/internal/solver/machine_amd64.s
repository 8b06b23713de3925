//go:build !noasm

#include "textflag.h"

// Sets a register to the distance in bytes of a term of the step at SI.
#define TERM(at, r) \
	MOVLQSX at(SI), r; \
	SHLQ    $6, r

#define ADD(r) \
	VPXOR (DI)(r*1), Y0, Y0; \
	VPXOR 32(DI)(r*1), Y1, Y1

// Shifts left, and adds the polynomial (Y4) where the top bit was set.
#define DOUBLE(y) \
	VPCMPGTB y, Y3, Y2;  \
	VPADDB   y, y, y;    \
	VPAND    Y4, Y2, Y2; \
	VPXOR    Y2, y, y

// func runAVX2(origin *line, steps []step)
TEXT ·runAVX2(SB), NOSPLIT, $0-32
	MOVQ         origin+0(FP), DI
	MOVQ         steps_base+8(FP), SI
	MOVQ         steps_len+16(FP), CX
	VPXOR        Y3, Y3, Y3
	MOVL         $0x1d, AX
	VMOVD        AX, X4
	VPBROADCASTB X4, Y4

step:
	TERM(0, R8)
	TERM(4, R9)
	TERM(8, R10)
	TERM(12, R11)
	MOVLQSX 16(SI), AX
	VMOVDQU (DI)(R8*1), Y0
	VMOVDQU 32(DI)(R8*1), Y1
	SARQ    $1, AX
	JCS     double

add:
	ADD(R9)
	ADD(R10)
	ADD(R11)
	SHLQ    $6, AX
	VMOVDQU Y0, (DI)(AX*1)
	VMOVDQU Y1, 32(DI)(AX*1)
	ADDQ    $20, SI
	DECQ    CX
	JNZ     step
	VZEROUPPER
	RET

double:
	DOUBLE(Y0)
	DOUBLE(Y1)
	JMP add

// func loadAVX2(last *line, symbols, later [][]byte, offset int)
TEXT ·loadAVX2(SB), NOSPLIT, $0-64
	MOVQ last+0(FP), DI
	MOVQ symbols_base+8(FP), SI
	MOVQ symbols_len+16(FP), CX
	MOVQ later_base+32(FP), BX
	MOVQ offset+56(FP), DX

symbol:
	MOVQ       (BX), AX
	PREFETCHT0 63(AX)(DX*1)
	MOVQ       (SI), AX
	VMOVDQU    (AX)(DX*1), Y0
	VMOVDQU    32(AX)(DX*1), Y1
	VMOVDQU    Y0, (DI)
	VMOVDQU    Y1, 32(DI)
	ADDQ       $24, SI
	ADDQ       $24, BX
	SUBQ       $64, DI
	DECQ       CX
	JNZ        symbol
	VZEROUPPER
	RET

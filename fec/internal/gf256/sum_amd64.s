//go:build !noasm

#include "textflag.h"

// Each of these works on the 32 bytes at a distance from the offset in DX.
#define LOAD(at, y)  VMOVDQU at(AX)(DX*1), y
#define ADD(at, y)   VPXOR at(AX)(DX*1), y, y
#define STORE(at, y) VMOVDQU y, at(DI)(DX*1)

// Shifts left, and adds the polynomial (Y14) where the top bit was set.
#define DOUBLE(at, y) \
	VPCMPGTB y, Y13, Y12;   \
	VPADDB   y, y, y;       \
	VPAND    Y14, Y12, Y12; \
	VPXOR    Y12, y, y

#define EACH1(op) op(0, Y0)
#define EACH2(op) EACH1(op); op(32, Y1)
#define EACH4(op) EACH2(op); op(64, Y2); op(96, Y3)
#define EACH8(op) EACH4(op); op(128, Y4); op(160, Y5); op(192, Y6); op(224, Y7)

// Sums chunks of so many bytes while they fit in the CX that are left. The
// terms' slice headers run from SI to R8.
#define CHUNKS(bytes, each, chunk, term, store, done) \
chunk:                \
	CMPQ  CX, $bytes; \
	JB    done;       \
	MOVQ  SI, BX;     \
	MOVQ  (BX), AX;   \
	each(LOAD);       \
	TESTB R9, R9;     \
	JZ    term;       \
	each(DOUBLE);     \
term:                 \
	ADDQ  $24, BX;    \
	CMPQ  BX, R8;     \
	JAE   store;      \
	MOVQ  (BX), AX;   \
	each(ADD);        \
	JMP   term;       \
store:                \
	each(STORE);      \
	ADDQ  $bytes, DX; \
	SUBQ  $bytes, CX; \
	JMP   chunk;      \
done:

// func sumAVX2(dst []byte, terms [][]byte, double bool)
TEXT ·sumAVX2(SB), NOSPLIT, $0-49
	MOVQ         dst_base+0(FP), DI
	MOVQ         dst_len+8(FP), CX
	MOVQ         terms_base+24(FP), SI
	MOVQ         terms_len+32(FP), R8
	MOVBLZX      double+48(FP), R9
	LEAQ         (R8)(R8*2), R8
	LEAQ         (SI)(R8*8), R8
	XORQ         DX, DX
	VPXOR        Y13, Y13, Y13
	MOVL         $0x1d, AX
	VMOVD        AX, X14
	VPBROADCASTB X14, Y14
	CHUNKS(256, EACH8, chunk8, term8, store8, done8)
	CHUNKS(128, EACH4, chunk4, term4, store4, done4)
	CHUNKS(64, EACH2, chunk2, term2, store2, done2)
	CHUNKS(32, EACH1, chunk1, term1, store1, done1)
	VZEROUPPER
	RET

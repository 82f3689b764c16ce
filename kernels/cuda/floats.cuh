// Arithmetic on float32 that keeps subnormals.
//
// CuPy compiles with -ftz=true, which flushes them to zero in every operator, comparison and cast.
// So no kernel applies an operator to a float. It calls these, which are the instructions that do not
// flush. Each rounds once, to nearest, and any thread may call it.

#ifdef __CUDA_ARCH__
DEVICE float narrow(double value) {
  float result;
  asm("cvt.rn.f32.f64 %0, %1;" : "=f"(result) : "d"(value));
  return result;
}

DEVICE double widen(float value) {
  double result;
  asm("cvt.f64.f32 %0, %1;" : "=d"(result) : "f"(value));
  return result;
}

DEVICE float multiply_add(float left, float right, float addend) {
  float result;
  asm("fma.rn.f32 %0, %1, %2, %3;" : "=f"(result) : "f"(left), "f"(right), "f"(addend));
  return result;
}

DEVICE float divide(float dividend, float divisor) {
  float result;
  asm("div.rn.f32 %0, %1, %2;" : "=f"(result) : "f"(dividend), "f"(divisor));
  return result;
}

// The bits of the float16.
DEVICE u16 halve(float value) {
  u16 result;
  asm("cvt.rn.f16.f32 %0, %1;" : "=h"(result) : "f"(value));
  return result;
}
#else
DEVICE u16 halve(float value) { return __builtin_bit_cast(u16, _Float16(value)); }
DEVICE float narrow(double value) { return float(value); }
DEVICE double widen(float value) { return value; }
DEVICE float multiply_add(float left, float right, float addend) { return __builtin_fmaf(left, right, addend); }
DEVICE float divide(float dividend, float divisor) { return dividend / divisor; }
#endif

DEVICE float add(float left, float right) { return multiply_add(right, 1.0f, left); }
DEVICE float subtract(float left, float right) { return multiply_add(right, -1.0f, left); }

// NumPy's NaN. What an instruction makes of a NaN is up to the device, so these are stored as they are.
constexpr u64 NAN_64 = 0x7ff8000000000000ull;
constexpr u32 NAN_32 = 0x7fc00000u;

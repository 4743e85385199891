/** The points of the instrument `name`, each as its attributes without their prefix, and its value. */
export async function pointsOf({ histograms }, name) {
  const points = (await histograms())[name]?.dataPoints ?? [];
  return points.map(({ attributes, value }) => ({
    ...Object.fromEntries(
      Object.entries(attributes).map(([key, one]) => [key.replace("connectrpc_context.", ""), one]),
    ),
    ...(typeof value === "number" ? { value } : { count: value.count, sum: value.sum }),
  }));
}
